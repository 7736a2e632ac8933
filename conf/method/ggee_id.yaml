use: grouped_gee
correlation: independence

use: grouped_gee
correlation: ar1

use: grouped_gee
correlation: exchangeable

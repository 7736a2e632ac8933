use: grouped_gee
correlation: unstructured

"""One module or package a method: its checks, its outer loop and its frozen result."""

use: cystic_fibrosis
laws: normal

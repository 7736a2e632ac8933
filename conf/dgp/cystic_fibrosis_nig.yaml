use: cystic_fibrosis
laws: nig

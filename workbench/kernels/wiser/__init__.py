"""WiSER's passes over the data. Each is linear in rows, and works on `WIDTH` subjects at once.

For one subject, r = y - X beta has covariance V = D + Z Sigma Z', where D = diag(exp(W tau)).
With A = D^-1, G = Z'AZ and M = (Sigma^-1 + G)^-1, Woodbury's identity gives

    P = V^-1 = A - AZ M Z'A,    PZ = AZN with N = I - MG,    C = Z'PZ = GN,
    Pr = Ae with e = r - Z M Z'Ar,    u = Z'Pr,    k_j = a_j z_j'M z_j (the leverage of row j).

Parameters come in the order beta, tau, vech(Sigma). Every kernel takes one block of tiles, as
`tiles.py` lays them out, and returns sums over its subjects.
"""

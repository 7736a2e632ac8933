"""WiSER's passes over the data. Each is linear in rows, and works on `WIDTH` subjects at once.

This is the notation of all the files here. X has p columns, Z has q and W has l, and vech(Sigma) has
k = q (q + 1) / 2 entries. For one subject, r = y - X beta has the covariance V = D + Z Sigma Z', where
D = diag(exp(W tau)). Woodbury's identity gives all that we need of P = V^-1 from q x q matrices:

    A = D^-1, with the diagonal a_j      the precision of each row
    G = Z'AZ
    M = (Sigma^-1 + G)^-1                so that P = A - AZ M Z'A
    N = I - MG                           so that PZ = AZN
    C = GN                               which is Z'PZ
    e = r - Z M Z'Ar                     the residuals less the predicted random effects, so that Pr = Ae
    u = Z'Pr
    k_j = a_j z_j'M z_j                  the leverage of row j

Parameters come in the order beta, tau, vech(Sigma). Every kernel takes one block of tiles, as
`tiles.py` lays them out, and returns sums over its subjects.
"""

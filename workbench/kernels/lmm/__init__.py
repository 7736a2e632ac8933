"""The linear mixed model with one grouping factor: its likelihood, its search and its errors.

Write Z = QR for each subject. The rows of A = [X y] then split into two independent parts:

    between   C = Q'A, with q rows and covariance σ²V, where V = I + RΛR' and Λ = Σ / σ²
    within    A - QC, with covariance σ²I

So the likelihood needs no matrix larger than q x q, and no difference of large sums. With e the
residual of C, the other symbols are u = R'V⁻¹e and G = R'V⁻¹R, and w is the subject's weight.

σ² is profiled out. A *point* is β followed by the q² entries of Λ, row by row. A derivative in Λ is a vector
of the same q² entries, and an information is a matrix of q² rows.
"""

"""The linear mixed model with several grouping factors.

The rows are reduced for each level of the *first* factor, exactly as kernels/lmm reduces each subject's.
What is left is a symmetric system in the effects of the *other* factors. Of those, the *chain* are the ones
that hold the first factor and each other, as classes and schools hold pupils. They are eliminated level by
level, with no fill, so the work is linear in rows. The rest, the *crossed* ones, form one dense matrix.
"""

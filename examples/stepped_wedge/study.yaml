title: A stepped wedge with and without a cluster-by-period effect
aim: What does it cost to leave out the cluster-by-period effect, and what to put it in when there is none?
sweep:
  dgp: [cluster_trial]
  effect: [0, 0.25]
  cac: [1, 0.8, 0.5]
dgp:
  cluster_trial: {design: stepped_wedge, m: 24, size: 20, size_cv: 0.4, icc: 0.1, means: [0, 0.1, 0.2, 0.3, 0.4]}
methods: [cluster, cluster_period]
method:
  cluster:
    {use: lmm, formula: "y ~ treated + factor(period) + (1 | cluster)", reml: true, df: satterthwaite}
  cluster_period:
    {use: lmm, formula: "y ~ treated + factor(period) + (1 | cluster/period)", reml: true, df: satterthwaite}
estimands: {treatment: treated}
measures: [rejection_rate]
replicates: 500
labels: {cac: CAC, cluster: Cluster only, cluster_period: Cluster and period}

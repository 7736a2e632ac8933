# Snakemake reads this by itself. A study locks its own folder and resumes after a kill,
# so Snakemake need neither lock nor ask about unfinished work.
nolock: true
rerun-incomplete: true
keep-going: true

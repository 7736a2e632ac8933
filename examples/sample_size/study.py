"""The sample size for a slope, from pilot data."""

import workbench as wb

pilot = wb.lmm("Reaction ~ Days + (1 + Days | Subject)", wb.example("sleepstudy"), reml=True)
wb.resimulate(pilot, "like_the_pilot", slope="Days")

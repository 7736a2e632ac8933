import workbench as wb

model = "mood ~ stress + (1 | person/day)"
pilot = wb.lmm(model, wb.example("diary"), reml=True, correlation="ar1", time="beep")
wb.resimulate(pilot, "like_the_diary", effect="stress")

"""The built-in benchmark cases. Each module is one family, and lists its cases in `CASES`.

`--against` may run these files on an older revision of the package. So at the top of a file they import
only `workbench` itself and `workbench.bench`. A case that needs a private name imports it in its own
set-up, so that only that case is lost where the name does not exist.

A case's name, data and answer are kept in baselines. Changing one of them makes the gate fail.
"""

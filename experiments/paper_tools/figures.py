"""What the figures of several papers share."""

import workbench as wb

GREY = wb.house_color(-1)  # for reference lines, such as the nominal coverage

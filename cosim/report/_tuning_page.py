"""The page of a tuning: the settings to dial in, and then all that an assessment shows."""

from dataclasses import replace

from cosim.report._assessment_page import assessment_page
from cosim.report._page import Cell, Page, PageTable, Section
from cosim.results._tuning import TUNED, Tuning

_CAPTION = (
    "Any other setting stays as it is. settings.dss has these as OpenDSS commands. Volts are on "
    "the secondary of the PT. V1 to V4, Q1 and Q4 are the points of a volt-var curve."
)


def tuning_page(tuning: Tuning) -> Page:
    page, sections = assessment_page(tuning, TUNED), []
    if rows := [[*map(Cell, row)] for row in tuning.settings_rows()]:
        headings = ["Device", "Setting", "Unit", "Was", "Now"]
        table = PageTable("settings", "What to change", _CAPTION, headings, rows, 3)
        sections.append(Section("Settings", tables=[table]))
    title = f"Settings for the controls of {tuning.summary['feeder']}"
    return replace(page, title=title, sections=[*sections, *page.sections])

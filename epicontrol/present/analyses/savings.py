"""The report section that tells what the doses save apart from what the restrictions save."""

from epicontrol.present.futures import reword_headings
from epicontrol.present.sections import ReportSection

SECTIONS = {
    "savings": ReportSection(
        "What the doses and the restrictions each save",
        "The plan as it stands, and with a part left out. The rest is not planned again. Deaths include "
        "those after the horizon.",
        wording=reword_headings,
    )
}

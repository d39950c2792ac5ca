"""The API's messages name flags and commands. Here they name what the pages have."""

import re

_FIELDS = {
    "where": "Only rows where",
    "date-order": "Dates",
    "decimal": "Decimal mark",
    "separator": "Separator",
    "encoding": "Encoding",
    "sheet": "Sheet",
    "header-row": "Header row",
    "column": "Match your columns",
    "keeper": "Keeper",
}
_INVITED = "Ask whoever runs this network for a new invitation, and open it under People."
_PHRASES = {
    r"Give --date-order dmy or --date-order mdy\.": "Choose the order under “Dates”.",
    r": --decimal \. or --decimal ,": ", under “Decimal mark”.",
    r"Give --header-row with the line .*? if there is none\.": "Pick it under “Header row”.",
    r"(If these mean the same, add|Say which is meant:) --column .*": "Match your columns below.",
    r"as in --separator '.'": "under “Separator”",
    r"--column THEIRS=MINE": "--column",
    r"--keeper URL": "--keeper",
    r"Raise --max-price, or choose fewer datasets\.": "Get the price again.",
    r"with `privacyguard program show \d+`": "on the offer's page",
    r"Add one with `privacyguard contact add .*?`": "Add her under People",
    r"with `privacyguard withdraw`": "under My data",
    r"with `privacyguard resume[^`]*`": "under My jobs",
    r"`privacyguard resume`": "“Resume” under My jobs",
    r"(run |Run )?`privacyguard cancel[^`]*`": "“Refund” under My jobs",
    r"with `privacyguard offers`": "in the market",
    r"with `privacyguard usage`": "under My data",
    r"with `privacyguard join (\d+) FILE`": r"on the page of offer \1",
    r"; for a devnet, start `privacyguard devnet`": "",
    r"(?<=\. )[^.]*`privacyguard trust add URL`[^.]*\.": _INVITED,
}
# Any other sentence that needs a terminal is left out.
_TERMINAL = r"(?<![\w'\"`-])--[a-z]{2}|`privacyguard |PRIVACYGUARD_"


def for_the_page(message: object) -> str:
    text = str(message)
    for phrase, words in _PHRASES.items():
        text = re.sub(phrase, words, text)
    text = re.sub(rf"--({'|'.join(_FIELDS)})\b", lambda flag: f"“{_FIELDS[flag[1]]}”", text)
    sentences = re.split(r"(?<=\w\.) |(?<=[`”)]\.) ", text)
    kept = [sentence for sentence in sentences if not re.search(_TERMINAL, sentence)]
    text = " ".join(kept) or re.sub(r"--([a-z-]+)", r"“\1”", text)
    return re.sub(r"`([^`]+)`", r"“\1”", text)

"""What Word files and workbooks share: both are zip archives that record when they were made."""

import io
import re
import zipfile

_DATES = re.compile(rb"<dcterms:(created|modified)\b.*?</dcterms:\1>")


def without_dates(content: bytes) -> bytes:
    """The same file, whenever and on whichever system it was written."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            part, entry = source.read(name), zipfile.ZipInfo(name)
            entry.create_system = 0
            if name == "docProps/core.xml":
                part = _DATES.sub(b"", part)
            is_packed = name.endswith(".png")
            target.writestr(entry, part, zipfile.ZIP_STORED if is_packed else zipfile.ZIP_DEFLATED)
    return buffer.getvalue()

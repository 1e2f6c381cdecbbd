"""Write the Dockerfile's two secrets into a folder: how this machine's pip reaches its index."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

# Constraints, wheel folders and the like name files that the build does not have.
NETWORK = ("index-url", "extra-index-url", "trusted-host", "proxy", "timeout", "default-timeout", "retries")

folder = Path(sys.argv[1])
listed = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
found = dict(line.split("=", 1) for line in listed.splitlines())
settings = {
    name.partition(".")[2]: ast.literal_eval(value)
    for section in ("global.", "install.", ":env:.")
    for name, value in found.items()
    if name.startswith(section)
}
lines = ["[global]"]
for name in NETWORK:
    if words := [word for word in settings.get(name, "").split() if not word.startswith("file:")]:
        lines.append(f"{name} = {' '.join(words)}")
(folder / "certificates").touch()
if certificates := settings.get("cert") or os.environ.get("REQUESTS_CA_BUNDLE"):
    shutil.copyfile(certificates, folder / "certificates")
    lines.append("cert = /run/secrets/certificates")
(folder / "pip").write_text("\n".join(lines) + "\n")

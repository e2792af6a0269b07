"""Map a landscape from 250 heights with `jaxspec map`, and write all to demo-output/."""

from pathlib import Path

import jaxspec as js
from jaxspec.cli.main import main

Path("demo-output").mkdir(exist_ok=True)
js.datasets.terrain().to_csv("demo-output/samples.csv", index=False)
columns = ["--coords", "x", "y", "--value", "elevation"]
main(["map", "demo-output/samples.csv", *columns, "-o", "demo-output/map.tif"])

"""Write the saved fit that later releases must go on reading, and what to expect of it.

    python -m tests.storage.make_saved_fit

Run this once for each new file format, with a fit of that format. Never replace the files of a
format that was released.
"""

import json
from pathlib import Path

from lamb_long.storage.fits import FORMAT_VERSION
from tests.support import studies

FOLDER = Path(__file__).parent / "saved"

if __name__ == "__main__":
    options = {"ignore": ["body:ward"], "limits": {"blood:idle": ("lod", None)}}
    assays = studies.as_assays(*studies.simulate())
    fit = studies.fit(studies.MIXED, assays, num_samples=50, **options)
    fit.save(FOLDER / f"format_{FORMAT_VERSION}.nc")
    # Without marker, two of the three clusters look alike, so the probabilities are not 0 or 1.
    visits, truth = studies.simulate(seed=1)
    new = studies.as_assays(visits[visits["id"].isin(["000", "045", "080"])].round(2), truth)
    new["blood"] = new["blood"].drop(columns="marker")
    expected = {
        "labels": fit.labels.to_dict(),
        "residual_sd": fit._draws.posterior["residual_sd"].mean(("chain", "draw")).values.tolist(),
        "new_assays": {name: table.to_dict("list") for name, table in new.items()},
        "predicted": fit.predict(new).to_numpy().tolist(),
    }
    (FOLDER / f"format_{FORMAT_VERSION}.json").write_text(json.dumps(expected) + "\n")

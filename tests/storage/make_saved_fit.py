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
    fit = studies.fit(studies.MIXED, num_samples=50)
    fit = fit.guided(studies.simulate()[1][::5].map({1: "a", 2: "b", 3: "c"}))
    fit.save(FOLDER / f"format_{FORMAT_VERSION}.nc")
    # Without marker, two of the three clusters look alike, so the probabilities are not 0 or 1.
    new = studies.simulate(seed=1)[0].drop(columns="marker").round(2)
    new = new[new["id"].isin(["000", "045", "080"])]
    expected = {
        "labels": fit.labels.to_dict(),
        "residual_sd": fit._draws.posterior["residual_sd"].mean(("chain", "draw")).values.tolist(),
        "new_rows": new.to_dict("list"),
        "predicted": fit.predict(new).to_numpy().tolist(),
    }
    (FOLDER / f"format_{FORMAT_VERSION}.json").write_text(json.dumps(expected) + "\n")

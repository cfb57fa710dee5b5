"""Write the saved fit that later releases must go on reading, and what to expect of it.

    python -m tests.storage.make_saved_fit

Run this once for each new file format, with a fit of that format. Never replace the files of a
format that was released.
"""

import json
from pathlib import Path

from lamb_long.storage.fits import FORMAT_VERSION
from tests.support import events

FOLDER = Path(__file__).parent / "saved"

if __name__ == "__main__":
    fit = events.fit(events.simulate()[0], num_samples=50)
    fit.save(FOLDER / f"format_{FORMAT_VERSION}.nc")
    # Without marker the clusters look much alike, so the probabilities are not 0 or 1.
    visits = events.simulate(seed=1)[0].drop(columns=["marker", "idle", "years", "end"])
    new = visits[visits["id"].isin(["p000", "p045", "p150"])].round(2)
    expected = {
        "labels": fit.labels.to_dict(),
        "residual_sd": fit._draws.posterior["residual_sd"].mean(("chain", "draw")).values.tolist(),
        "new_rows": new.to_dict("list"),
        "predicted": fit.predict(new).to_numpy().tolist(),
    }
    (FOLDER / f"format_{FORMAT_VERSION}.json").write_text(json.dumps(expected) + "\n")

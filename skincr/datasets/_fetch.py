"""Published data sets, reshaped to one row per subject."""

import hashlib
import os
import tempfile
import urllib.request
import warnings
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

import numpy as np
import pandas as pd
from platformdirs import user_cache_path

from .._utils.typing import Array


@dataclass(frozen=True)
class RemoteFile:
    """A file's name, address and SHA-256."""

    name: str
    url: str
    sha256: str


HPV = RemoteFile(
    "sim_data.RData",
    "https://raw.githubusercontent.com/palryalen/paper-code/"
    "590a33faa28333d48bbd7f7ffc2a66ff7d00aefd/"
    "Graphical%20criteria%20for%20identification%20in%20continuous-time%20"
    "marginal%20structural%20survival%20models/sim_data.RData",
    "8ce5ca4564cfe4f0e4659737457a6e7bdc1d8a9c906a285c87184b26ce646ee5",
)
MINIMUM_WAGE = RemoteFile(
    "mpdta.rda",
    "https://raw.githubusercontent.com/bcallaway11/did/"
    "71ba8a564eada94d710d65ec0d4f64041351de96/data/mpdta.rda",
    "0be3bc5eaaedaa50e047deaf45ad0e193e7210df1644103c63a6c1baa75965d4",
)
HEART = RemoteFile(
    "heart.rda",
    "https://raw.githubusercontent.com/cran/survival/"
    "e4f35ec7d7d7da14bf678a48c4304bb57d7047bb/data/heart.rda",
    "891548eaf8b238e619bec29f646de3eb55a91140b3f0385b93e92892a58af0a3",
)
DIABETES = RemoteFile(
    "DMlate.rda",
    "https://raw.githubusercontent.com/cran/Epi/"
    "0fc2337de6822d676b4bbdc2b8645504c795dceb/data/DMlate.rda",
    "def8a0ef75851f63fea9106720f547dc650bfc0ce7ce5d15d4dd3c5b845292b4",
)


def locate(file: RemoteFile, data_home: str | os.PathLike[str] | None) -> Path:
    """Return the path of a verified copy, downloading it if there is none."""
    folder = data_home or os.environ.get("SKINCR_DATA") or user_cache_path("skincr")
    path = Path(folder).expanduser() / file.name
    if not path.exists():
        _download(file, path)
    elif not _matches(path.read_bytes(), file):
        raise OSError(
            f"{path} is not the published file: its SHA-256 hash is not "
            f"{file.sha256}. Move it away to download it again from {file.url}."
        )
    return path


def _download(file: RemoteFile, path: Path) -> None:
    by_hand = f"Get {file.url} another way, and save it as {path}."
    try:
        with urllib.request.urlopen(file.url, timeout=30) as response:
            content = response.read()
    except (OSError, HTTPException) as error:
        raise OSError(
            f"Downloading {file.name} failed: {error!r}. {by_hand}"
        ) from error
    if not _matches(content, file):
        raise OSError(
            f"The download of {file.name} is damaged or incomplete: its SHA-256 hash "
            f"is not {file.sha256}. Try again. {by_hand}"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    # Moved into place whole, so that no reader ever sees a part.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        partial = Path(scratch) / file.name
        partial.write_bytes(content)
        partial.replace(path)


def _matches(content: bytes, file: RemoteFile) -> bool:
    return hashlib.sha256(content).hexdigest() == file.sha256


def fetch_hpv(*, data_home: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load the HPV screening cohort that Zhao, Ying and Xu (2026) analyse.

    Røysland et al. (2025) simulated these data to mirror Norwegian screening
    records. Women already in follow-up at time 0 are left out. The horizon is 4
    years. Needs the ``datasets`` extra.

    Parameters
    ----------
    data_home : path, optional
        The folder that holds ``sim_data.RData``, or receives its download. By
        default ``$SKINCR_DATA``, else the user's cache folder.

    Returns
    -------
    DataFrame of 1,428 rows
        ``technology`` ("DNA" for Amplicor/HC2, "RNA" for PreTectProofer), ``time``
        (years to follow-up testing), ``treated`` (whether it came) and ``outcome``
        (1 if CIN2+ was detected).
    """
    rows = _read_table(HPV, "sim_data", data_home).sort_values(["id", "from"])
    first = rows.drop_duplicates("id")
    first = first[first["from.state"] != "follow-up"]
    starts = rows[rows["to.state"] == "follow-up"].groupby("id")["to"].min()
    time = first["id"].map(starts)
    cases = rows.loc[rows["to.state"] == "cin2+", "id"]
    return pd.DataFrame(
        {
            "technology": first["technology"].tolist(),
            "time": time.fillna(4.0).to_numpy(float),
            "treated": (time < 4).to_numpy(bool),  # as in the paper, not at 4 itself
            "outcome": first["id"].isin(cases).to_numpy(int),
        }
    )


def fetch_minimum_wage(
    *, data_home: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Load teen employment in 500 US counties, as states raised minimum wages.

    The data are those of Callaway and Sant'Anna (2021), from their R package
    ``did`` (GPL-3). The horizon is 4 years, from 2003 to 2007. Needs the
    ``datasets`` extra.

    Parameters
    ----------
    data_home : path, optional
        The folder that holds ``mpdta.rda``, or receives its download. By default
        ``$SKINCR_DATA``, else the user's cache folder.

    Returns
    -------
    DataFrame of 500 rows
        ``state`` (the cluster), ``log_population``, ``time`` (years from 2003 to the
        rise), ``treated`` (whether it came) and ``outcome`` (the change in log
        employment from 2003 to 2007).
    """
    panel = _read_table(MINIMUM_WAGE, "mpdta", data_home)
    first, last = (
        panel[panel["year"] == year].set_index("countyreal").sort_index()
        for year in (2003, 2007)
    )
    treated = first["first.treat"].to_numpy() > 0
    return pd.DataFrame(
        {
            "state": (first.index // 1000).to_numpy(int),
            "log_population": first["lpop"].to_numpy(float),
            "time": np.where(treated, first["first.treat"] - 2003, 4.0),
            "treated": treated,
            "outcome": (last["lemp"] - first["lemp"]).to_numpy(float),
        }
    )


def fetch_heart_transplant(
    *, data_home: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Load the Stanford waiting list for heart transplants.

    The data are those of Crowley and Hu (1977), from the R package ``survival``
    (LGPL). Needs the ``datasets`` extra.

    Parameters
    ----------
    data_home : path, optional
        The folder that holds ``heart.rda``, or receives its download. By default
        ``$SKINCR_DATA``, else the user's cache folder.

    Returns
    -------
    DataFrame of 103 rows
        The dates ``listed``, ``transplanted`` (blank if never) and ``last_seen``;
        ``died``; ``age`` in years when listed; and earlier bypass ``surgery``.
    """
    people = _read_table(HEART, "jasa", data_home)
    dates = {"listed": "accept.dt", "transplanted": "tx.date", "last_seen": "fu.date"}
    return pd.DataFrame(
        {name: _date(people[column].to_numpy(float)) for name, column in dates.items()}
        | {
            "died": people["fustat"].to_numpy(float) == 1,
            "age": people["age"].to_numpy(float),
            "surgery": people["surgery"].to_numpy(float) == 1,
        }
    )


def fetch_diabetes_register(
    *, data_home: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Load a sample of the Danish diabetes register, with jittered dates.

    The data are ``DMlate``, from the R package ``Epi`` (GPL-2) of Carstensen and
    others. Follow-up ends in 2010 for everyone. Needs the ``datasets`` extra.

    Parameters
    ----------
    data_home : path, optional
        The folder that holds ``DMlate.rda``, or receives its download. By default
        ``$SKINCR_DATA``, else the user's cache folder.

    Returns
    -------
    DataFrame of 10,000 rows
        The dates ``diagnosed``, ``oral_drugs`` and ``insulin`` (blank if never started)
        and ``last_seen``; ``died``; ``age`` in years at diagnosis; and ``sex``.
    """
    people = _read_table(DIABETES, "DMlate", data_home)

    def date(column: str) -> pd.DatetimeIndex:
        # Epi's calendar years are days since 1970, over 365.25.
        return _date((people[column].to_numpy(float) - 1970) * 365.25)

    return pd.DataFrame(
        {
            "diagnosed": date("dodm"),
            "oral_drugs": date("dooad"),
            "insulin": date("doins"),
            "last_seen": date("dox"),
            "died": people["dodth"].notna().to_numpy(),
            "age": (people["dodm"] - people["dobth"]).to_numpy(float),
            "sex": people["sex"].map({"M": "male", "F": "female"}).tolist(),
        }
    )


def _date(days_since_1970: Array) -> pd.DatetimeIndex:
    return pd.to_datetime(np.round(days_since_1970), unit="D")


def _read_table(
    file: RemoteFile, name: str, data_home: str | os.PathLike[str] | None
) -> pd.DataFrame:
    try:
        import rdata
    except ImportError as error:
        raise ImportError(
            "Reading this data set needs rdata, from the extra skincr[datasets]: "
            "pip install rdata"
        ) from error
    with warnings.catch_warnings():
        # An R data.table is read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor", UserWarning)
        return rdata.read_rda(locate(file, data_home), default_encoding="utf-8")[name]

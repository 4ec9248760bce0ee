"""Two published data sets, reshaped to one row per subject."""

import os
import warnings

import numpy as np
import pandas as pd

from ._download import RemoteFile, locate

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
    spells = _read_table(HPV, "sim_data", data_home).sort_values(["id", "from"])
    first = spells.drop_duplicates("id")
    first = first[first["from.state"] != "follow-up"]
    starts = spells[spells["to.state"] == "follow-up"].groupby("id")["to"].min()
    time = first["id"].map(starts)
    cases = spells.loc[spells["to.state"] == "cin2+", "id"]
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
        return rdata.read_rda(locate(file, data_home))[name]

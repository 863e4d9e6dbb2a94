"""Rust's fit as a user's script has it, apart from the peers so that it imports none of them."""

import numpy as np

import jaxddc as ddc


def fit_buses(data):
    start = {"rc": 2.0, "theta11": 10.0, "p": np.bincount(data["increment"]) / len(data)}
    panel = ddc.Panel(data, id="bus", time="month", choice="replace")
    fit = ddc.estimate(ddc.examples.rust(), panel, start, fixed=["p"])
    return np.array([fit.theta["rc"], fit.theta["theta11"]])

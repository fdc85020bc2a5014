"""Other libraries' randomizers, each beside the mechanism that it implements.

A client is a function from a category's index to the payload field of its report. The libraries
are imported only when a client is made.
"""

import math
import random

import numpy as np

from ldpstream import BitFlip, Exponential, Gaussian, Laplace, OptimizedUnary, Subset

D = 13  # two bytes of bits, three of them padding; subsets have two members
EPSILON = 2.0
RHO = 0.75
ONE_HOT = np.eye(D)


def pack(bits):
    return np.packbits(np.asarray(bits, bool), bitorder="little").tobytes()


def opendp(mechanism):
    """OpenDP draws from the operating system, and cannot be seeded."""
    import opendp.prelude as dp

    dp.enable_features("contrib")
    vectors = dp.vector_domain(dp.atom_domain(T=float, nan=False))
    if mechanism.name == "exponential":
        truth = math.exp(EPSILON) / (math.exp(EPSILON) + D - 1)
        respond = dp.m.make_randomized_response(list(range(D)), truth)
        assert math.isclose(respond.map(1), EPSILON)
        return respond
    if mechanism.name == "bit_flip":
        flip = dp.m.make_randomized_response_bitvec(
            dp.bitvector_domain(max_weight=1),
            dp.discrete_distance(),
            f=2 / (math.exp(EPSILON / 2) + 1),
        )
        assert math.isclose(flip.map(1), EPSILON)
        return lambda index: flip(pack(ONE_HOT[index]))
    if mechanism.name == "laplace":
        noise = dp.m.make_laplace(vectors, dp.l1_distance(T=float), scale=2 / EPSILON)
        assert math.isclose(noise.map(2.0), EPSILON)
    else:
        noise = dp.m.make_gaussian(vectors, dp.l2_distance(T=float), scale=1 / math.sqrt(RHO))
        assert math.isclose(noise.map(math.sqrt(2)), RHO)
    return lambda index: noise(ONE_HOT[index].tolist())


def pure_ldp(mechanism):
    from pure_ldp.frequency_oracles import DEClient, HEClient, UEClient

    random.seed(1)
    np.random.seed(1)  # noqa: NPY002 (the library uses the global generator)
    if mechanism.name == "exponential":
        return DEClient(EPSILON, D, index_mapper=int).privatise
    if mechanism.name == "laplace":
        histogram = HEClient(EPSILON, D, index_mapper=int)
        return lambda index: histogram.privatise(index).tolist()
    unary = UEClient(EPSILON, D, use_oue=mechanism.name == "optimized_unary", index_mapper=int)
    return lambda index: pack(unary.privatise(index))


def multi_freq_ldpy(mechanism):
    import numba
    from multi_freq_ldpy.pure_frequency_oracles import GRR, HE, SS, UE

    numba.njit(lambda: np.random.seed(1))()  # noqa: NPY002 (compiled code has its own generator)
    return {
        "exponential": lambda index: int(GRR.GRR_Client(index, D, EPSILON)),
        "bit_flip": lambda index: pack(UE.UE_Client(index, D, EPSILON, False)),
        "optimized_unary": lambda index: pack(UE.UE_Client(index, D, EPSILON, True)),
        "subset": lambda index: pack(np.isin(range(D), SS.SS_Client(index, D, EPSILON))),
        "laplace": lambda index: HE.HE_Client(index, D, EPSILON).tolist(),
    }[mechanism.name]


CLIENTS = {
    f"{make.__name__}-{kind.name}": (make, kind(RHO if kind is Gaussian else EPSILON, D))
    for make, kinds in [
        (opendp, [Exponential, BitFlip, Laplace, Gaussian]),
        (pure_ldp, [Exponential, BitFlip, OptimizedUnary, Laplace]),
        (multi_freq_ldpy, [Exponential, BitFlip, OptimizedUnary, Subset, Laplace]),
    ]
    for kind in kinds
}

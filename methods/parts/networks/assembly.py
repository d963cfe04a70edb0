"""Putting a loss and a method's modules together, ready to be trained."""

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from torch import nn

from ....problems.tensors import pack
from .building import Blueprint, build_modules, by_role
from .fields import Decoder
from .hyperparameters import Hyperparameters
from .losses.loss import Loss, StateOutputs
from .losses.terms import Term
from .modules.networks import Networks
from .modules.tanh_network import fastest_network
from .network_method import NetworkMethod
from .options import NetworkOptions


@dataclass(frozen=True)
class Assembly:
    model: nn.ModuleDict
    networks: Networks
    terms: list[Term]
    decoder: Decoder


def _groups(loss: Loss, chosen: Hyperparameters) -> list[slice]:
    """The excitations that share each state network."""
    excitations = loss.potentials.prepared.data.excitations
    parts = np.array_split(np.arange(excitations), -(-excitations // chosen.group_size))
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts]


def blueprint_for(loss: Loss, chosen: Hyperparameters, is_double: bool, seed: int) -> Blueprint:
    prepared = loss.potentials.prepared
    states = [len(loss.state_outputs(group).constant) for group in _groups(loss, chosen)]
    outputs = (len(pack(prepared.start)), *states)
    precision = "float64" if is_double else "float32"
    return Blueprint(prepared.data.dim, outputs, chosen.tensor, chosen.state, precision, seed)


def assemble(
    method: NetworkMethod,
    loss: Loss,
    chosen: Hyperparameters,
    blueprint: Blueprint,
    rng: np.random.Generator,
) -> Assembly:
    groups = _groups(loss, chosen)
    decoder = _decoder(
        loss, [loss.state_outputs(group) for group in groups], chosen, method.options
    )
    modules = build_modules(method, blueprint, method.options.device, rng)
    ends = np.cumsum(blueprint.outputs[1:-1], dtype=int)
    offsets = [decoder.tensor_offset, *np.split(decoder.state_offset, ends)]
    networks = Networks(
        [
            fastest_network(module, decoder.centre, decoder.stretch, offset)
            for module, offset in zip(modules, offsets)
        ]
    )
    terms = [
        replace(term, state=number).to(networks[0].offset)
        for number, group in enumerate(groups, 1)
        for term in loss.terms(group)
    ]
    return Assembly(by_role(modules, method._state_role), networks, terms, decoder)


def _decoder(
    loss: Loss, states: list[StateOutputs], chosen: Hyperparameters, options: NetworkOptions
) -> Decoder:
    prepared = loss.potentials.prepared
    data = prepared.data
    units = prepared.units
    starts = list(accumulate((len(state.constant) for state in states), initial=0))
    has_offsets = options.initialization != "xavier"
    # From a zero flux, a first-order optimiser drags the tensor to where it gets no gradient.
    is_matched = has_offsets and chosen.is_first_order
    sources = [
        np.insert(loss.potentials.point_sources(k), 0, k, axis=1) for k in range(data.excitations)
    ]
    return Decoder(
        origin=units.origin,
        length=units.length,
        conductivity=units.conductivity,
        centre=data.domain.centre if options.scale_inputs else np.zeros(data.dim),
        stretch=2 / data.domain.sides if options.scale_inputs else np.ones(data.dim),
        tensor_offset=has_offsets * pack(prepared.start),
        state_offset=is_matched * np.concatenate([state.constant for state in states]),
        structure=data.structure,
        exponential=prepared.trains_potential or (chosen.networks == "wide" and options.rescale),
        bounds=np.array(options.bounds(prepared)),
        flux_outputs=np.concatenate([start + state.flux for start, state in zip(starts, states)]),
        potential_outputs=np.concatenate([i + state.potential for i, state in zip(starts, states)]),
        has_peaks=prepared.trains_potential,
        sources=np.concatenate(sources),
        uniform=prepared.start,
        mixing=prepared.mixing,
        levels=np.zeros(len(units.gradient)),
        shrinkage_share=1.0,
        shrinkage_base=np.zeros((data.dim, data.dim)),
    )

"""Putting a loss and a method's modules together, ready to be trained."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from torch import nn

from ....problems.tensors import pack
from .building import Blueprint, by_role
from .fields import Decoder
from .hyperparameters import Hyperparameters
from .losses.blocks import Block, blocks_of
from .losses.loss import Loss
from .losses.outputs import StateOutputs
from .losses.penalties import edge_prior
from .modules.networks import Networks
from .modules.tanh_network import fastest_network
from .options import NetworkOptions


@dataclass(frozen=True)
class Assembly:
    model: nn.ModuleDict
    networks: Networks
    blocks: list[Block]
    """Those of the method's own terms, which the hook ``loss`` may weigh."""
    priors: list[Block]
    """Those of the terms that belong to no excitation. The schedule weighs them, not the hook."""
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
    modules: Sequence[nn.Module],
    state_role: str,
    loss: Loss,
    chosen: Hyperparameters,
    options: NetworkOptions,
) -> Assembly:
    groups = _groups(loss, chosen)
    states = [loss.state_outputs(group) for group in groups]
    decoder = _decoder(loss, states, chosen, options)
    ends = np.cumsum([len(state.constant) for state in states[:-1]], dtype=int)
    offsets = [decoder.tensor_offset, *np.split(decoder.state_offset, ends)]
    networks = Networks(
        [
            fastest_network(module, decoder.centre, decoder.stretch, offset)
            for module, offset in zip(modules, offsets)
        ]
    )
    like = networks[0].offset
    blocks = [
        block
        for number, group in enumerate(groups, 1)
        for block in blocks_of(loss.terms(group), loss.fields_of(group), number, like)
    ]
    prior_terms = [edge_prior(loss.potentials)] if options.allows_edges else []
    priors = blocks_of(prior_terms, loss.fields_of(groups[0]), 1, like)
    return Assembly(by_role(modules, state_role), networks, blocks, priors, decoder)


def _decoder(
    loss: Loss, states: list[StateOutputs], chosen: Hyperparameters, options: NetworkOptions
) -> Decoder:
    prepared = loss.potentials.prepared
    data = prepared.data
    units = prepared.units
    starts = list(accumulate((len(state.constant) for state in states), initial=0))
    fluxes = [start + i for start, state in zip(starts, states) for i in state.flux]
    potentials = [start + i for start, state in zip(starts, states) for i in state.potential]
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
        flux_outputs=np.array(fluxes, int).reshape(-1, data.dim),
        potential_outputs=np.array(potentials, int),
        has_peaks=prepared.trains_potential,
        sources=np.concatenate(sources),
        uniform=prepared.start,
        mixing=prepared.mixing,
        levels=np.zeros(len(units.gradient)),
        shrinkage_share=1.0,
        shrinkage_base=np.zeros((data.dim, data.dim)),
    )

"""A contact matrix as a symmetric rate per pair of people, on a model's age bands."""

from collections.abc import Sequence

import numpy as np

from epicontrol.errors import InputError, MessageKind
from epicontrol.tables.ages.labels import parse_age_bands
from epicontrol.tables.ages.matrix import ContactMatrix, read_contact_matrix
from epicontrol.tables.ages.pyramid import AgePyramid
from epicontrol.tables.cells.grid import read_grid
from epicontrol.tables.cells.sums import Array
from epicontrol.tables.source import DataFile, Source, spell_option


def read_contacts(file: Source, labels: Sequence[str], pyramid: AgePyramid) -> Array:
    """Read a contact matrix as a symmetric rate of contact K per pair of people, on these age bands.

    A person in band a meets K[a, b] × N[b] people of band b a day, where N is the population. On the file's
    own bands, K_ab = (M_ab / N_b + M_ba / N_a) / 2, where M's rows are participants. Each of the model's
    pairs of bands takes the mean of K over its pairs of people.
    """
    grid = read_grid(file)
    matrix = read_contact_matrix(grid)
    people = pyramid.counts([str(band) for band in matrix.bands])
    if empty := [str(band) for band, count in zip(matrix.bands, people, strict=True) if count <= 0]:
        raise InputError(
            f"{grid.file.name}: has contacts at age {', '.join(empty)}, where {pyramid.file.name} has nobody."
        )
    if matrix.values.sum(axis=1).max() < 1e-3:
        grid.file.add_warning("its entries are tiny. They must be contacts per person, not per pair.")
    reported = matrix.values / people
    rates = (reported + reported.T) / 2
    _note_reciprocity_correction(grid.file, matrix, rates * people)
    if grid.file.options.get("transpose") is not False:
        _warn_if_transposed(grid.file, matrix.values, people)
    weights = pyramid.find_band_shares(parse_age_bands(labels, "age bands"), matrix.bands)
    rebinned = weights @ rates @ weights.T
    # Averaging with the transpose removes rounding errors, so that the contact rates are exactly symmetric.
    return (rebinned + rebinned.T) / 2


def _note_reciprocity_correction(file: DataFile, matrix: ContactMatrix, corrected: Array) -> None:
    """Note the largest change that was needed for each two age bands to agree on their total contacts."""
    change = abs(corrected - matrix.values)
    a, b = np.unravel_index(np.argmax(change), change.shape)
    if change[a, b] <= 1e-9 * matrix.values.max():
        file.add_note("is already reciprocal, so it needed no correction.", MessageKind.BACKGROUND)
        return
    file.add_note(
        "the largest correction for reciprocity took the daily contacts of a person aged "
        f"{matrix.bands[a]} with people aged {matrix.bands[b]} from {matrix.values[a, b]:.3g} to "
        f"{corrected[a, b]:.3g}.",
        MessageKind.BACKGROUND,
    )


def _warn_if_transposed(file: DataFile, contacts: Array, people: Array) -> None:
    """Warn if a contact matrix seems to have its rows and columns swapped.

    Of two age bands, a person in the smaller should report more contacts with the larger than the reverse.
    """
    if len(people) > 5:
        # Leave out the last age band, whose population is uncertain: a band labelled 75-79 may or may not
        # include everyone older.
        contacts, people = contacts[:-1, :-1], people[:-1]
    met = contacts + contacts.T > 0
    expected = (people - people[:, None])[met] / (people + people[:, None])[met]
    observed = (contacts - contacts.T)[met] / (contacts + contacts.T)[met]
    # If every contact is reported by both people, contacts[a, b] * people[a] is symmetric, and `observed`
    # equals `expected`. Transposing the matrix flips the sign of `observed`, so warn if its least-squares
    # slope against `expected` is clearly negative.
    sizes_differ = (abs(expected) > 0.02).any()
    if sizes_differ and observed @ expected < -0.3 * (expected @ expected):
        flipped = not file.options.get("transpose")
        file.add_warning(
            "looks transposed, or is for another population. Rows must be participants and "
            f"columns their contacts. To swap them, write {spell_option(file, 'transpose', flipped)}."
        )

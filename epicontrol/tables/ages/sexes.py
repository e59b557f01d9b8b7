"""The words for men and women in the main European languages."""

from epicontrol.tables.cells.text import is_total_label, reduce_to_words

SEX = (
    *("sex", "sexe", "gender", "genre", "geschlecht", "sexo", "sesso", "geslacht"),
    *("kon", "køn", "kjønn", "sukupuoli", "płec"),
)
_WORDS = {
    "men": "m h men man male males homme hommes masculin popmale mann manner maschi uomini hombres "
    "mannlich hombre varones homens masculino mannen mænd menn miehet mezczyzni muzi",
    "women": "f w women woman female females femme femmes feminin popfemale weiblich frauen femmine donne "
    "frau mujeres mujer mulheres feminino femenino vrouwen kvinnor kvinder kvinner naiset kobiety zeny",
}
_SETS = {sex: set(names.split()) for sex, names in _WORDS.items()}


def parse_sex(text: str) -> str | None:
    """Which of `men`, `women` or `total` (both sexes) a header or a cell names, or None."""
    parts = set(reduce_to_words(text).split())
    sexes = [sex for sex, names in _SETS.items() if names & parts]
    if len(sexes) == 1:
        return sexes[0]
    named = parts & {"total", "poptotal", "ensemble", "both", "insgesamt", "totale", "totaal"}
    return "total" if sexes or named or is_total_label(text) else None

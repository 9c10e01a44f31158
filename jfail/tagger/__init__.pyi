from ._features import features as features
from ._labels import Tag as Tag, require_few_tags as require_few_tags
from ._metrics import accuracy as accuracy, are_span_tags as are_span_tags, entity_scores as entity_scores
from ._model import Model as Model
from ._saving import Saved as Saved, load as load, save as save
from ._settings import Settings as Settings
from ._tagged.json_text import JsonLines as JsonLines
from ._tagged.plain import Splitter as Splitter, parse_plain as parse_plain
from ._tagged.slashed import Slashed as Slashed
from ._tagged.tables import Table as Table, looks_like_columns as looks_like_columns
from ._tagged.text import ColumnChoice as ColumnChoice, Tagged as Tagged, Token as Token
from ._tagged_files import format_of as format_of, parse_tagged as parse_tagged, read_tagged as read_tagged
from ._tagger import Entity as Entity, Tagger as Tagger
from ._training import train as train

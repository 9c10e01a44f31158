from ._alignments import collapse as collapse, spans as spans
from ._arguments import refuse_probabilities as refuse_probabilities
from ._beam.decoder import BeamDecoder as BeamDecoder
from ._beam.results import Decoded as Decoded
from ._decoding.api import decode as decode, tune as tune
from ._decoding.batches import Job as Job
from ._decoding.decoder import Decoder as Decoder, Transcription as Transcription
from ._decoding.options import OPTIONS_BY_UNIT as OPTIONS_BY_UNIT, Options as Options
from ._decoding.sequences import split_batch as split_batch
from ._distribution import BackoffCTC as BackoffCTC
from ._emissions import arrays_of as arrays_of
from ._error_rates import ErrorRates as ErrorRates, case_of as case_of, error_rates as error_rates
from ._plain_sums import plain_log_sums as plain_log_sums
from ._references import read_references as read_references
from ._token_lists import read_tokens as read_tokens
from ._topology import Topology as Topology
from ._word_files import read_lexicon as read_lexicon, read_phrases as read_phrases

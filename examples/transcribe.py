"""Transcribes a WAV file with wav2vec2 and an n-gram model of words, and prints each word's time.

pip install torch transformers
python examples/transcribe.py speech.wav model.arpa --boost "jane austen"
"""

import argparse

import numpy as np
import torch
import transformers
from scipy import signal
from scipy.io import wavfile

import jfail
from jfail import ctc


def read_audio(path, rate):
    """Returns one channel of samples at the rate that the network wants, which scales them itself."""
    own_rate, samples = wavfile.read(path)
    mono = samples.astype(np.float32).reshape(len(samples), -1).mean(axis=1)
    return signal.resample_poly(mono - mono.mean(), rate, own_rate)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("wav")
    parser.add_argument("arpa")
    parser.add_argument("--network", default="facebook/wav2vec2-base-960h")
    parser.add_argument("--boost", action="append", default=[], metavar="PHRASE")
    options = parser.parse_args()

    processor = transformers.AutoProcessor.from_pretrained(options.network)
    network = transformers.AutoModelForCTC.from_pretrained(options.network)
    rate = processor.feature_extractor.sampling_rate
    with torch.no_grad():
        inputs = processor(read_audio(options.wav, rate), sampling_rate=rate, return_tensors="pt")
        emissions = network(**inputs).logits[0].log_softmax(-1).numpy()
    print("the network alone:", processor.tokenizer.decode(emissions.argmax(-1)))

    model = jfail.read_arpa(options.arpa)
    tokens = processor.tokenizer.convert_ids_to_tokens(list(range(emissions.shape[1])))
    phrases = dict.fromkeys(options.boost, 10.0)
    decoder = ctc.BeamDecoder.from_model(model, tokens, network.config.pad_token_id, phrases=phrases)
    decoded = decoder.decode(model.weights, emissions)
    words, frame_seconds = decoder.spell(decoded), network.config.inputs_to_logits_ratio / rate
    print("with the model:   ", *words)
    for word, start, end in zip(words, decoded.starts.tolist(), decoded.ends.tolist()):
        print(f"{start * frame_seconds:7.2f} {end * frame_seconds:7.2f}  {word}")


if __name__ == "__main__":
    main()

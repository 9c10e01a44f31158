"""Speech lattices in HTK's and Kaldi's formats, with their separate scores and their times."""

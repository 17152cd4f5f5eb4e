from unittest import mock

from torchcp_noise.evidence import signed_cdf


def counted_by(counter, matrix, channel):
    """A signed CDF that counts in this way, whatever its size."""
    with mock.patch.object(signed_cdf, "choose_counter", return_value=counter):
        return signed_cdf.SignedCDF.of(matrix, channel)

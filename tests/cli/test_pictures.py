"""With a tiny lam, what comes out is what went in. Each format's own library writes the files."""

import shutil
import struct
import subprocess
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import PIL.Image
import pytest
import scipy.signal
import spectral.io.envi
import tifffile

from gpuls import solve_tv

TINY = "--lam 1e-11"


def levels(rng, shape, dtype):
    if np.dtype(dtype).kind == "f":
        return rng.uniform(-200, 1000, shape).astype(dtype)
    limits = np.iinfo(dtype)
    return rng.integers(max(limits.min, -(10**5)), min(limits.max, 10**5), shape).astype(dtype)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((9, 11), "u2", {"compression": "lzw"}),
        ((9, 11), "i1", {}),
        ((9, 11), "i2", {"byteorder": ">"}),
        ((9, 11), "i4", {"bigtiff": True}),
        ((9, 11), "f4", {"tile": (16, 16)}),
        ((9, 11, 3), "u2", {"photometric": "rgb"}),
        ((9, 11, 4), "u1", {"photometric": "rgb", "extrasamples": ["unassalpha"]}),
        ((3, 9, 11), "u2", {"photometric": "rgb", "planarconfig": "separate"}),
        ((9, 11, 5), "f8", {"photometric": "minisblack", "planarconfig": "contig"}),
        ((3, 9, 11), "u2", {"photometric": "minisblack"}),
        ((5, 2, 9, 11), "u2", {"imagej": True, "metadata": {"axes": "ZCYX"}}),
    ],
)
def test_a_tiff_comes_back(gpuls, rng, shape, dtype, options):
    tifffile.imwrite("in.tif", given := levels(rng, shape, dtype), **options)
    gpuls(f"tv in.tif {TINY} -o out.tif")
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert after.series[0].axes == before.series[0].axes
        assert after.pages[0].extrasamples == before.pages[0].extrasamples
        made = after.asarray()
    assert made.dtype == given.dtype
    assert made == pytest.approx(given, abs=1e-3)


def test_a_raster_keeps_its_place_and_its_margin(gpuls, rng):
    heights = rng.uniform(200, 210, (12, 14)).astype("f4")
    heights[:, :3] = -32768
    tags = [(33550, "d", 3, (30, 30, 0)), (34737, "s", 0, "WGS 84|"), (42113, "s", 0, "-32768")]
    tifffile.imwrite("in.tif", heights, extratags=tags, resolution=(7, 9))
    gpuls("tv in.tif --lam 1e3 -o out.tif")
    with tifffile.TiffFile("out.tif") as tiff:
        made, kept = tiff.asarray(), tiff.pages[0].tags
        assert [kept[code].value for code in (33550, 34737, 42113, 282)] == [
            (30, 30, 0),
            "WGS 84|",
            "-32768",
            (7, 1),
        ]
    assert (made[:, :3] == -32768).all()
    assert made[:, 3:] == pytest.approx(heights[:, 3:].mean(), abs=0.05)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_a_viewer_turns_it(gpuls, rng, orientation):
    picture = PIL.Image.fromarray(levels(rng, (5, 7), "u1"))
    exif = picture.getexif()
    exif[274] = orientation
    for suffix in ("png", "tif"):
        picture.save(f"in.{suffix}", exif=exif)
        gpuls(f"tv in.{suffix} {TINY} -o {suffix}.npy")
    assert np.load("tif.npy") == pytest.approx(np.load("png.npy"))


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
def test_a_png_comes_back(gpuls, rng, dtype, channels):
    imagecodecs.imwrite("in.png", given := levels(rng, (9, 11, *channels), dtype))
    gpuls(f"tv in.png {TINY} -o out.png")
    assert np.array_equal(imagecodecs.imread("out.png"), given)


def test_alpha_is_not_smoothed(gpuls, rng):
    PIL.Image.fromarray(given := levels(rng, (9, 11, 4), "u1")).save("in.png")
    gpuls("tv in.png --lam 1 -o out.png")
    assert np.array_equal(np.asarray(PIL.Image.open("out.png"))[..., 3], given[..., 3])
    assert "alpha" in gpuls("tv in.png --lam 1 -o out.npy")


def test_a_cameras_second_frame_is_passed_over(gpuls, rng):
    first, second = (PIL.Image.fromarray(levels(rng, (16, 16, 3), "u1")) for _ in range(2))
    first.save("in.jpg", "MPO", save_all=True, append_images=[second])
    gpuls(f"tv in.jpg {TINY} -o x.npy")
    with PIL.Image.open("in.jpg") as given:
        assert 255 * np.load("x.npy") == pytest.approx(np.asarray(given), abs=1e-3)


def test_a_loss_is_told_or_refused(gpuls, rng):
    np.save("bytes.npy", given := levels(rng, (9, 11), "u1"))
    assert "gpuls:" not in gpuls(f"tv bytes.npy {TINY} -o out.png")
    assert np.array_equal(PIL.Image.open("out.png"), given)
    np.save("noisy.npy", rng.uniform(-0.1, 1.1, (9, 11)))
    said = gpuls(f"tv noisy.npy {TINY} -o out.png")
    assert all(word in said for word in ("clipped", "8 bits", ".tif"))
    np.save("heights.npy", levels(rng, (9, 11), "f4"))
    assert ".tif" in gpuls(f"tv heights.npy {TINY} -o heights.png", 2)
    assert not Path("heights.png").exists()


@pytest.mark.parametrize("suffix", ["nii", "nii.gz"])
@pytest.mark.parametrize("shape", [(5, 6, 4), (5, 6, 4, 2)])
def test_a_nifti_volume_keeps_its_affine_and_its_scaling(gpuls, rng, suffix, shape):
    affine = np.array([[0, 1, 0, 7], [-2, 0, 0, 8], [0, 0, 5, 9], [0, 0, 0, 1.0]])
    image = nibabel.Nifti1Image(stored := levels(rng, shape, "i2"), affine)
    image.header.set_slope_inter(0.5, -1024)
    image.to_filename(f"in.{suffix}")
    gpuls(f"tv in.{suffix} {TINY} -o out.{suffix}")
    made = nibabel.load(f"out.{suffix}")
    assert made.get_data_dtype() == np.int16
    assert np.array_equal(made.affine, affine)
    assert np.array_equal(made.get_fdata(), 0.5 * stored - 1024)
    gpuls(f"tv in.{suffix} --lam 3000 --tol 1e-8 -o x.npy")
    right = solve_tv(None, made.get_fdata(), 3000, shape[:3], spacing=(2, 1, 5), tol=1e-8).x
    assert np.load("x.npy") == pytest.approx(right, abs=5)


@pytest.fixture
def decays(gpuls, rng):
    np.save("A.npy", A := np.exp(-10 * np.arange(1, 21)[:, None] / [20, 80, 500]))
    planted = rng.random((4, 5, 2, 3))
    return planted @ A.T, planted


def test_a_volume_of_decays_gives_a_volume_of_amplitudes(gpuls, decays):
    d, planted = decays
    nibabel.Nifti1Image(d, affine := np.diag([2.0, 3, 4, 1])).to_filename("d.nii")
    gpuls("nnls A.npy d.nii -o x.nii.gz --plot")
    made = nibabel.load("x.nii.gz")
    assert made.get_fdata() == pytest.approx(planted, abs=1e-6)
    assert np.array_equal(made.affine, affine)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("name", ["d.hdr", "d.img"])
def test_an_envi_cube_is_unmixed(gpuls, decays, interleave, name):
    d, planted = (a[:, :, 0] for a in decays)
    d[1, 2, 7] = -9999
    header = {"data ignore value": -9999}
    spectral.io.envi.save_image("d.hdr", d, interleave=interleave, byteorder=1, metadata=header)
    gpuls(f"nnls A.npy {name} -o x.tif")
    assert tifffile.imread("x.tif") == pytest.approx(planted, abs=1e-6)


def test_a_cfl_pair_comes_back(gpuls, rng):
    given = (rng.random((4, 5, 3)) + 1j * rng.random((4, 5, 3))).astype("c8")
    Path("in.hdr").write_text("# Dimensions\n4 5 3 1 1 \n# Creator\nBART\n")
    given.T.tofile("in.cfl")
    gpuls(f"tv in.hdr {TINY} -o x.npy")
    assert np.load("x.npy") == pytest.approx(given, abs=1e-5)
    gpuls(f"tv in.cfl {TINY} -o out.cfl")
    assert Path("out.hdr").read_text().split()[2:6] == ["4", "5", "3", "1"]
    assert np.fromfile("out.cfl", "c8") == pytest.approx(given.T.ravel(), abs=1e-5)


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_bart_reads_what_came_from_its_own_file(gpuls):
    subprocess.run(["bart", "phantom", "-x", "16", "-s", "2", "in"], check=True)
    gpuls(f"tv in.cfl {TINY} --axes 0 1 -o out.cfl")
    assert subprocess.run(["bart", "nrmse", "-t", "1e-5", "in", "out"], check=False).returncode == 0


def test_a_file_that_claims_too_much_is_refused(gpuls):
    Path("a.hdr").write_text("# Dimensions\n100000 100000 100000\n")
    Path("a.cfl").write_bytes(bytes(8))
    spectral.io.envi.save_image("b.hdr", np.zeros((2, 2, 2)))
    Path("b.hdr").write_text(Path("b.hdr").read_text().replace("= 2", "= 100000"))
    data = bytearray(nibabel.Nifti1Image(np.zeros((2, 2, 2)), np.eye(4)).to_bytes())
    data[42:48] = struct.pack("<3h", 30000, 30000, 30000)
    Path("c.nii").write_bytes(data)
    tifffile.imwrite("d.tif", np.zeros((2, 2)), metadata=None, rowsperstrip=10**6)
    with tifffile.TiffFile("d.tif", mode="r+b") as tiff:
        for tag in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[tag].overwrite(10**6)
    for name in ("a.cfl", "b.hdr", "c.nii", "d.tif"):
        assert "declares" in gpuls(f"tv {name} --lam 1", 2)


@pytest.mark.parametrize("name", ["scan.dcm", "IM0001"])
def test_dicom_is_named_with_a_way_out(gpuls, name):
    Path(name).write_bytes(bytes(128) + b"DICM" + bytes(99))
    assert "DICOM files are not read; dcm2niix" in gpuls(f"tv {name} --lam 1", 2)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--lam 0.2 --axes 0 --spacing 2", {"axes": 0, "spacing": 2}),
        ("--lam 0.2 --joint-colours", {"channel_axis": -1}),
        ("--sigma 3", {"sigma": 3}),
    ],
)
def test_flags_mean_what_the_keywords_do(gpuls, rng, flags, keywords):
    np.save("d.npy", d := rng.random((6, 7, 3)) * 2)
    gpuls(f"tv d.npy {flags} --tol 1e-7 -o x.npy")
    lam = None if "sigma" in keywords else 0.2
    right = solve_tv(None, d, lam, d.shape, tol=1e-7, **keywords).x
    assert np.load("x.npy") == pytest.approx(right, abs=1e-3)


def test_a_mask_is_filled_in(gpuls):
    picture = np.full((10, 12, 3), 200, "u1")
    picture[4:6, 4:6] = 0
    PIL.Image.fromarray(picture).save("in.png")
    PIL.Image.fromarray(picture[..., 0]).save("mask.png")
    gpuls("tv in.png --mask mask.png --lam 0.01 -o out.png")
    assert (np.asarray(PIL.Image.open("out.png")) == 200).all()
    np.save("mask.npy", np.ones((4, 4)))
    assert "(10, 12)" in gpuls("tv in.png --mask mask.npy --lam 0.01", 2)


def test_a_blur_is_undone_up_to_the_edges(gpuls):
    scene = np.ones((24, 26))
    scene[8:16, 9:18] = 2
    np.save("psf.npy", psf := np.array([[1, 2, 0], [2, 9, 1], [0, 3, 1.0]]))
    np.save("d.npy", scipy.signal.convolve(scene, psf / psf.sum(), "valid"))
    gpuls("tv d.npy --psf psf.npy --lam 1e-3 -o x.npy")
    assert np.load("x.npy") == pytest.approx(scene[1:-1, 1:-1], abs=0.03)

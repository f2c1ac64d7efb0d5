from tests.scenes import with_links
from tilestream.storage.folder import Folder


@with_links
def test_the_shares_of_a_folder_are_even_and_leave_what_links_lead_to(tmp_path):
    scratch, kept = Folder(str(tmp_path / "scratch")), Folder(str(tmp_path / "kept"))
    for number in range(400):
        scratch.put(f"{number % 7}/{number}", b"x")
    kept.put("file", b"x")
    (tmp_path / "scratch" / "link").symlink_to(kept.url)
    Folder(f"{scratch.url}/link").delete_share(1, 0)
    left = []
    for share in range(4):
        scratch.delete_share(4, share)
        left.append(len(list(scratch.files())))
    assert all(abs(count - even) < 40 for count, even in zip(left, (300, 200, 100, 0), strict=True))
    assert (scratch.names(), kept.names()) == (["link"], ["file"])


def test_a_flush_changes_no_byte(tmp_path):
    """Windows takes a final 0x1A for the end of a text."""
    folder, contents = Folder(str(tmp_path)), {str(last): b"\r\n\n" + bytes([last]) for last in range(256)}
    for name, content in contents.items():
        folder.put(name, content)
    folder.flush()
    assert {name: folder.get(name) for name in contents} == contents

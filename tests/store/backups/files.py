"""Back-ups as bytes."""

from app.store.backups.archive import Reader, Writer


async def back_up(store, *names):
    return b"".join([piece async for piece in store.back_up(names)])


async def restore(store, data, replace=False, midway=None):
    """`midway` is awaited once all but the last byte are in."""

    async def pieces():
        yield data[:-1]
        if midway:
            await midway()
        yield data[-1:]

    return await store.restore(pieces(), replace)


def frames_of(data):
    reader = Reader()
    frames = reader.read(data)
    reader.finish()
    return frames


def file_of(frames):
    return b"".join(map(Writer().write, frames))

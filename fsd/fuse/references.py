"""How often the kernel has been told of each inode. It may know millions, so counts are kept in pages."""

from array import array

_PAGE = 256


class References:
    def __init__(self) -> None:
        self._pages: dict[int, array[int]] = {}

    def add(self, number: int) -> None:
        page = self._pages.get(number // _PAGE)
        if page is None:
            page = self._pages[number // _PAGE] = array("Q", bytes(8 * (_PAGE + 1)))
        page[number % _PAGE] += 1
        page[_PAGE] += 1  # the page's total

    def remove(self, number: int, count: int) -> bool:
        """True if none is left."""
        page = self._pages.get(number // _PAGE)
        if page is None:
            return True
        count = min(count, page[number % _PAGE])
        page[number % _PAGE] -= count
        page[_PAGE] -= count
        if not page[_PAGE]:
            del self._pages[number // _PAGE]
        return not page[number % _PAGE]

    def has(self, number: int) -> bool:
        page = self._pages.get(number // _PAGE)
        return page is not None and page[number % _PAGE] > 0

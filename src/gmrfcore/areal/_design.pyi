from .design import DesignTable

class Design:
    def __init__(self, table: DesignTable) -> None: ...

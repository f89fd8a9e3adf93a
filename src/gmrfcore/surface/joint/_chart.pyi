from .chart import ChartPlan, ScaleTable

class Chart:
    def __init__(self, plan: ChartPlan, table: ScaleTable) -> None: ...

"""The checks of exercises, the sliders of explorers, the workshop's kit, and JupyterLab."""

from metalib.teaching.checks import check_answer, feedback
from metalib.teaching.questions import Question, ask
from metalib.teaching.sliders import Slider, explore

__all__ = ["Question", "Slider", "ask", "check_answer", "explore", "feedback"]

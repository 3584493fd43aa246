"""What the notebooks' exercises and explorers need."""

from metalib.teaching.checks import check_answer, feedback
from metalib.teaching.sliders import Slider, explore

__all__ = ["Slider", "check_answer", "explore", "feedback"]

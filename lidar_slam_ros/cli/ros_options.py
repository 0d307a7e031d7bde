"""Options that `live` and `play` share."""

import argparse
import math
import re


def add_names(parser: argparse.ArgumentParser) -> None:
    """Add --namespace and --remap."""
    parser.add_argument('--namespace', type=_namespace, default='', metavar='NAME',
                        help='the namespace of the nodes and their topics')
    parser.add_argument('--remap', type=_rule, action='append', default=[], metavar='FROM:=TO',
                        help='a ROS remapping, such as points:=/ouster/points; may be repeated')


def positive_float(text: str) -> float:
    """Parse a rate or a duration."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f'{text!r} is not a number above 0')
    return float(text)


def _namespace(text: str) -> str:
    if text.strip('/') and not re.fullmatch(r'(/[A-Za-z_]\w*)+', '/' + text.strip('/'), re.ASCII):
        raise argparse.ArgumentTypeError(
            f'{text!r} is no ROS name; use letters, digits and _, and begin with a letter')
    return text


def _rule(text: str) -> str:
    if not all(text.partition(':=')):
        raise argparse.ArgumentTypeError(f'{text!r} must be FROM:=TO, as in imu:=/mavros/imu/data')
    return text

"""The package's metadata, and the direction of its imports."""

import ast
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path
from xml.etree import ElementTree

import lidar_slam_ros

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = 'lidar_slam_ros'
HOSTS = {'cli', 'nodes', '__main__'}
STAGES = {'registration', 'odometry', 'localizability', 'mapping', 'loop_closure', 'priors',
          'reconstruction'}
ROS_PREFIXES = ('rclpy', 'rcl_', 'rosidl_', 'ament_', 'launch', 'tf2_', 'tf_transformations')
ROS_SUFFIXES = ('_msgs', '_msgs_py', '_srvs', '_interfaces')


def imports() -> Iterator[tuple[str, list[str], str]]:
    """Yield each import, lazy ones too: the part that makes it, the name's words, and the place."""
    for path in sorted((ROOT / PACKAGE).rglob('*.py')):
        relative = path.relative_to(ROOT)
        part = relative.with_suffix('').parts[1]
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                prefix = ''
            elif isinstance(node, ast.ImportFrom):
                module = '.' * node.level + (node.module or '')
                prefix = resolve_name(module, '.'.join(relative.parent.parts)) + '.'
            else:
                continue
            for alias in node.names:
                yield part, (prefix + alias.name).split('.'), f'{relative}:{node.lineno}'


def links() -> list[tuple[str, str, str]]:
    """List the imports within the package: the importing part, the imported part, the place."""
    return [(part, name[1], place) for part, name, place in imports()
            if name[0] == PACKAGE and len(name) > 1]


def is_ros(module: str) -> bool:
    return module.startswith(ROS_PREFIXES) or module.endswith(ROS_SUFFIXES)


def manifest() -> ElementTree.Element:
    return ElementTree.parse(ROOT / 'package.xml').getroot()


def test_manifest_describes_this_package() -> None:
    assert manifest().findtext('name') == PACKAGE
    assert manifest().findtext('version') == lidar_slam_ros.__version__
    assert manifest().findtext('export/build_type') == 'ament_python'
    assert (ROOT / 'resource' / PACKAGE).is_file()


def test_manifest_declares_every_ros_import() -> None:
    declared = {element.text for element in manifest().iter('exec_depend')}
    assert {name[0] for _, name, _ in imports() if is_ros(name[0])} <= declared


def test_only_nodes_import_ros() -> None:
    assert [place for part, name, place in imports() if is_ros(name[0]) and part != 'nodes'] == []


def test_geometry_imports_no_stage() -> None:
    assert [place for part, target, place in links()
            if part == 'geometry' and target in STAGES | {'pipeline'}] == []


def test_only_hosts_import_hosts() -> None:
    assert [place for part, target, place in links() if target in HOSTS and part not in HOSTS] == []

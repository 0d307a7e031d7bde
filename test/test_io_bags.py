"""Bags written by rosbags and mcap, and the messages in them."""

import struct
from array import array
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from lidar_slam_ros.errors import InputError
from lidar_slam_ros.io import messages, wire
from lidar_slam_ros.io.recording import open_recording
from lidar_slam_ros.io.storage import decompress
from lidar_slam_ros.records import FrameTransform, ImuSample, JointSample, PointCloud, RangeSample
from lidar_slam_ros.settings import load_config

DATA = Path(__file__).resolve().parents[2] / 'shared' / 'data'
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason='the public data is absent')
quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
EPOCH_NS = 1_700_000_000 * 10**9
SCANS = 12
ROS2, ROS1 = get_typestore(Stores.ROS2_JAZZY), get_typestore(Stores.ROS1_NOETIC)
for _store in ROS1, ROS2:
    _store.register(get_types_from_msg(
        'uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\n'
        'uint8 line', 'livox_ros_driver2/msg/CustomPoint'))
    _store.register(get_types_from_msg(
        'std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\n'
        'uint8[3] rsvd\nCustomPoint[] points', 'livox_ros_driver2/msg/CustomMsg'))
ROS1.register(get_types_from_msg('geometry_msgs/TransformStamped[] transforms',
                                 'tf2_msgs/msg/TFMessage'))


class Maker:
    """Builds messages for one ROS version."""

    def __init__(self, store):
        self.store = store

    def new(self, kind, *values):
        return self.store.types[kind.replace('/', '/msg/')](*values)

    def header(self, ms, frame):
        stamp = self.new('builtin_interfaces/Time', *divmod(EPOCH_NS + ms * 10**6, 10**9))
        return self.new('std_msgs/Header', *[7] * (self.store is ROS1), stamp, frame)

    def cloud(self, ms=0, frame='/lidar', count=500):
        fields = [self.new('sensor_msgs/PointField', n, 4 * i, 7, 1) for i, n in enumerate('xyz')]
        data = np.random.default_rng(ms).random(3 * count, 'f4').view('u1')
        return self.new('sensor_msgs/PointCloud2', self.header(ms, frame), 1, count, fields, False,
                        12, 12 * count, data, True)

    def imu(self, ms=0, frame='imu'):
        return self.new(
            'sensor_msgs/Imu', self.header(ms, frame),
            self.new('geometry_msgs/Quaternion', 0, 0, 0, 1), np.ones(9),
            self.new('geometry_msgs/Vector3', 1, 2, 3), np.ones(9),
            self.new('geometry_msgs/Vector3', 4, 5, 6), np.ones(9))

    def joints(self, ms=0, frame='', names=('pan', 'wheel')):
        return self.new('sensor_msgs/JointState', self.header(ms, frame), list(names),
                        np.arange(len(names)) + 0.5, np.zeros(0), np.zeros(0))

    def tf(self, ms=0, frame='/base', children=('/lidar',)):
        pose = self.new('geometry_msgs/Transform', self.new('geometry_msgs/Vector3', 1, 2, 3),
                        self.new('geometry_msgs/Quaternion', 0, 0.6, 0, 0.8))
        return self.new('tf2_msgs/TFMessage', [
            self.new('geometry_msgs/TransformStamped', self.header(ms, frame), child, pose)
            for child in children])

    def range(self, ms=0, frame='a1'):
        return self.new('sensor_msgs/Range', self.header(ms, frame), 1, 0, 0, 99, 4.5,
                        *[0.25] * (self.store is ROS2))

    def line(self, ms=0, frame='laser', count=3):
        return self.new('sensor_msgs/LaserScan', self.header(ms, frame), -1, 1, 0.5, 0.125, 0.25,
                        0.75, 30, np.arange(count, dtype='f4'), np.ones(count, 'f4'))

    def livox(self, ms=0, frame='livox', count=3):
        points = [self.new('livox_ros_driver2/CustomPoint', i * 1000, i, 2, 3, 40, 5, i)
                  for i in range(count)]
        return self.new('livox_ros_driver2/CustomMsg', self.header(ms, frame), EPOCH_NS, count, 0,
                        np.zeros(3, 'u1'), points)

    def flight(self):
        for ms in range(0, 100 * SCANS, 100):
            yield ms, '/imu', self.imu(ms)
            yield ms + 1, '/joint_states', self.joints(ms)
            yield ms + 2, '/tf', self.tf(ms)
            yield ms + 3, '/uwb/range', self.range(ms)
            yield ms + 4, '/points', self.cloud(ms)
        yield 100 * SCANS, '/tf_static', self.tf()

    def serialise(self, msg, little=True):
        if self.store is ROS1:
            return bytes(ROS1.serialize_ros1(msg, msg.__msgtype__))
        return bytes(ROS2.serialize_cdr(msg, msg.__msgtype__, little_endian=little))


make = Maker(ROS2)


def write_bag(path, events=None, kind='mcap', compression=None):
    maker = Maker(ROS1) if kind == 'bag' else make
    if kind == 'bag':
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 10_000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        plugin = rosbag2.StoragePlugin['MCAP' if kind == 'mcap' else 'SQLITE3']
        writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression],
                                   rosbag2.CompressionFormat.ZSTD)
    with writer:
        topics = {}
        for ms, topic, msg in maker.flight() if events is None else events:
            if topic not in topics:
                topics[topic] = writer.add_connection(topic, msg.__msgtype__, typestore=maker.store)
            writer.write(topics[topic], EPOCH_NS + ms * 10**6, maker.serialise(msg))
    return path


def write_mcap(path, events, **options):
    with path.open('wb') as file:
        writer = McapWriter(file, chunk_size=10_000, **options)
        writer.start('ros2')
        channels = {}
        for ms, topic, msg in events:
            if topic not in channels:
                schema = writer.register_schema(msg.__msgtype__, 'ros2msg', b'')
                channels[topic] = writer.register_channel(topic, 'cdr', schema)
            writer.add_message(channels[topic], EPOCH_NS + ms * 10**6, make.serialise(msg), 0)
        writer.finish()
    return path


def read(path, *overrides):
    with open_recording(path, load_config(None, overrides)) as recording:
        recording.static_transforms()
        return recording, list(recording.records())


def assert_whole_flight(path, variance=0.25):
    recording, records = read(path)
    assert (recording.scan_count, recording.has_imu, recording.has_ranges) == (SCANS, True, True)
    pose = (1, 2, 3), (0, 0.6, 0, 0.8)
    assert recording.static_transforms() == [FrameTransform(EPOCH_NS, 'base', 'lidar', *pose, True)]
    assert len(records) == 5 * SCANS
    for i in range(SCANS):
        stamp = EPOCH_NS + i * 10**8
        *small, cloud = records[5 * i:5 * i + 5]
        assert small == [ImuSample(stamp, 'imu', (4, 5, 6), (1, 2, 3)),
                         JointSample(stamp, {'pan': 0.5, 'wheel': 1.5}),
                         FrameTransform(stamp, 'base', 'lidar', *pose, False),
                         RangeSample(stamp, 'a1', 4.5, variance)]
        assert (cloud.stamp_ns, cloud.frame) == (stamp, 'lidar')
        assert cloud.points.tobytes() == make.cloud(100 * i).data.tobytes()
    return recording


@pytest.mark.parametrize(('kind', 'compression'), [
    ('mcap', None), ('mcap', 'FILE'), ('mcap', 'MESSAGE'), ('mcap', 'STORAGE'), ('db3', None),
    ('db3', 'FILE'), ('db3', 'MESSAGE')])
def test_ros2_bag_as_folder_and_without_metadata(tmp_path, kind, compression):
    bag = write_bag(tmp_path / 'bag', kind=kind, compression=compression)
    assert not assert_whole_flight(bag).warnings
    (bag / 'metadata.yaml').unlink()
    bag = bag.rename(tmp_path / 'odd #name?')
    for path in tmp_path, bag, next(bag.iterdir()):
        assert not assert_whole_flight(path).warnings


@pytest.mark.parametrize('compression', [None, 'BZ2', 'LZ4'])
def test_ros1_bag(tmp_path, compression):
    bag = write_bag(tmp_path / 'a.bag', kind='bag', compression=compression)
    assert not assert_whole_flight(bag, variance=0).warnings


@pytest.mark.parametrize('options', [
    {'compression': CompressionType.LZ4}, {'use_chunking': False}, {'use_statistics': False}])
def test_mcap_written_topic_by_topic_comes_in_arrival_order(tmp_path, options):
    events = sorted(make.flight(), key=lambda event: event[1])
    assert not assert_whole_flight(write_mcap(tmp_path / 'a.mcap', events, **options)).warnings


def test_split_bag_with_an_empty_and_a_missing_part(tmp_path):
    events = list(make.flight())
    write_mcap(tmp_path / 'run_2.mcap', events[:22])
    write_mcap(tmp_path / 'run_10.mcap', events[22:])
    (tmp_path / 'run_11.mcap').touch()
    (tmp_path / 'metadata.yaml').write_text('  relative_file_paths:\n' + ''.join(
        f'    - run_{i}.mcap\n' for i in (2, 10, 11, 12)))
    empty, missing = assert_whole_flight(tmp_path).warnings
    assert 'run_11.mcap' in empty and 'run_12.mcap' in missing


def test_unrelated_bags_in_one_folder_are_not_merged(tmp_path):
    for name in 'hall', 'yard':
        write_mcap(tmp_path / f'{name}.mcap', make.flight())
    with pytest.raises(InputError, match=r'several bags: hall.mcap, yard.mcap'):
        read(tmp_path)


@pytest.fixture(scope='module')
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp('bags')
    paths = {'one_chunk.mcap': next(write_bag(folder / 'm').glob('*.mcap')),
             'chunks.mcap': write_mcap(folder / 'c.mcap', make.flight()),
             'a.db3': next(write_bag(folder / 's', kind='db3').glob('*.db3')),
             'a.bag': write_bag(folder / 'a.bag', kind='bag'),
             'lz4.bag': write_bag(folder / 'l.bag', kind='bag', compression='LZ4')}
    return {name: path.read_bytes() for name, path in paths.items()}


FILES = ['one_chunk.mcap', 'chunks.mcap', 'a.db3', 'a.bag', 'lz4.bag']


@pytest.mark.parametrize('name', FILES)
def test_truncated_bag_gives_its_start_and_a_warning(tmp_path, files, name):
    (tmp_path / name).write_bytes(files[name][:len(files[name]) * 3 // 4])
    recording, records = read(tmp_path / name)
    clouds = [record for record in records if isinstance(record, PointCloud)]
    assert SCANS // 3 <= len(clouds) < SCANS
    for i, cloud in enumerate(clouds[:SCANS // 3]):
        assert cloud.points.tobytes() == make.cloud(100 * i).data.tobytes()
    assert any('cut short' in warning for warning in recording.warnings)


@pytest.mark.parametrize('name', FILES)
@quick
@given(data=st.data())
def test_damaged_bag_is_read_or_refused(tmp_path_factory, files, name, data):
    content = bytearray(files[name])
    places = st.integers(0, len(content) - 1) | st.integers(-3000, 3000)
    for at, value in data.draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=8)):
        content[at] = value
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(content[:data.draw(st.none() | places)])
    try:
        _, records = read(path)
    except InputError:
        return
    assert records


def test_decompression_stops_at_the_declared_size():
    with pytest.raises(ValueError, match='declared size'):
        decompress('zstd', zstandard.compress(bytes(10**7)), 100)
    with pytest.raises(ValueError, match='over the limit'):
        decompress('zstd', b'', 2**40)


def bag_of(tmp_path, **topics):
    return write_mcap(tmp_path / 'a.mcap', [
        (0, '/' + name.replace('__', '/'), msg) for name, msg in topics.items()])


def test_ambiguity_lists_the_choices_and_settings_resolve_it(tmp_path):
    bag = bag_of(tmp_path, points=make.cloud(), scan=make.line(), a=make.imu(), b=make.imu())
    with pytest.raises(InputError, match=r'/points, /scan.*--set input.lidar_topic='):
        read(bag)
    with pytest.raises(InputError, match=r'/a, /b.*--set input.imu_topic='):
        read(bag, 'input.lidar_topic=scan')
    with pytest.raises(InputError, match='choose one of /points, /scan'):
        read(bag, 'input.lidar_topic=/a')
    assert read(bag, 'input.lidar_topic=scan', 'input.imu_topic=/b')[0].topics == {
        'lidar': '/scan', 'imu': '/b'}


def test_sonars_joints_and_other_robots_do_not_stop_a_run(tmp_path):
    bag = bag_of(tmp_path, r1__points=make.cloud(), r1__tf=make.tf(), r2__tf=make.tf(),
                 r1__tf_static=make.tf(), left=make.range(), right=make.range(),
                 arm__joint_states=make.joints(), joint_states=make.joints(), goal=make.joints())
    assert read(bag)[0].topics == {'lidar': '/r1/points', 'tf': '/r1/tf',
                                   'tf_static': '/r1/tf_static',
                                   'joint': '/arm/joint_states, /joint_states'}


def test_streams_that_are_turned_off_are_skipped(tmp_path):
    recording, records = read(write_bag(tmp_path / 'b'), 'imu.enabled=no', 'actuator.source=none')
    assert {type(record) for record in records} == {PointCloud, RangeSample}
    assert not recording.has_imu and recording.static_transforms()


def test_unusable_input_names_the_cause(tmp_path):
    (tmp_path / 'nothing').mkdir()
    for path, cause in [(tmp_path / 'absent', 'does not exist'),
                        (tmp_path / 'nothing', 'holds no recording'),
                        (write_bag(tmp_path / 'm', []), 'no messages'),
                        (write_bag(tmp_path / 's', [], 'db3'), 'no messages'),
                        (write_bag(tmp_path / 'a.bag', [], 'bag'), 'no messages'),
                        (bag_of(tmp_path, imu=make.imu()), 'only /imu')]:
        with pytest.raises(InputError, match=cause):
            read(path)


def test_lying_clouds_are_counted_and_fatal_only_if_all_lie(tmp_path):
    liar = make.cloud()
    liar.width = 501
    recording, records = read(write_mcap(tmp_path / 'a.mcap', [
        (0, '/p', liar), (1, '/p', make.cloud()), (2, '/p', liar)]))
    assert len(records) == 1 and recording.warnings[0].startswith('skipped 2 of /p')
    with pytest.raises(InputError, match=r'no scan on /p.*1 x 501'):
        read(bag_of(tmp_path, p=liar))


def plain(record):
    values = [getattr(record, name) for name in record.__slots__]
    return [value.tolist() if isinstance(value, np.ndarray) else value for value in values]


@quick
@given(st.sampled_from([(ROS2, True), (ROS2, False), (ROS1, True)]), st.text('ab_é', max_size=9),
       st.lists(st.text('xyz', max_size=9), max_size=4, unique=True))
def test_wire_readers_agree_with_rosbags_at_any_alignment(form, frame, names):
    maker, count = Maker(form[0]), len(names)
    for msg, convert in [
            (maker.imu(5, frame), messages.imu_sample),
            (maker.joints(5, frame, names), messages.joint_sample),
            (maker.tf(5, frame, names), lambda msg: messages.frame_transforms(msg, False)),
            (maker.range(5, frame), messages.range_sample),
            (maker.line(5, frame, count), messages.planar_scan),
            (maker.cloud(5, frame, count), messages.point_cloud),
            (maker.livox(5, frame, count), messages.livox_cloud)]:
        expected = convert(msg)
        records = wire.deserialise(msg.__msgtype__.replace('/msg/', '/'),
                                   maker.serialise(msg, form[1]), form[0] is ROS2)
        assert [plain(r) for r in records] == [
            plain(r) for r in (expected if isinstance(expected, list) else [expected])]


@settings(quick, max_examples=400)
@given(st.sampled_from([make.imu(), make.joints(), make.tf(), make.range(), make.line(),
                        make.cloud(count=2), make.livox()]),
       st.integers(0, 40), st.integers(0, 30) | st.integers(0, 2**32 - 1), st.integers(0, 400))
def test_damaged_message_is_read_or_refused(msg, word, value, size):
    data = bytearray(make.serialise(msg))
    data[4 * word:4 * word + 4] = struct.pack('<I', value)
    try:
        records = wire.deserialise(msg.__msgtype__.replace('/msg/', '/'), bytes(data[:size]), True)
    except InputError:
        return
    assert isinstance(records, list)


def field(name, offset, datatype=7, count=1):
    return SimpleNamespace(name=name, offset=offset, datatype=datatype, count=count)


@quick
@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 5), st.integers(0, 5),
       st.sampled_from('<>'))
def test_any_cloud_layout(height, width, point_padding, row_padding, order):
    msg = make.cloud()
    msg.fields = [field('z', 0, 8), field('', 8, 2), field('x', 9, count=0), field('y', 13, 3),
                  field('normal', 15, count=2), field('x', 15)]
    msg.height, msg.width, msg.is_bigendian = height, width, order == '>'
    msg.point_step = 23 + point_padding
    msg.row_step = width * msg.point_step + row_padding
    msg.data = array('B', b''.join(  # As rclpy holds it.
        b''.join(struct.pack(f'{order}dxfh2f{point_padding}x', 0.5, row, column, 8, 9)
                 for column in range(width)) + bytes(row_padding) for row in range(height)))
    points = messages.point_cloud(msg).points
    assert points[['x', 'y', 'z']].tolist() == [
        (row, column, 0.5) for row in range(height) for column in range(width)]
    assert (points['normal'] == [8, 9]).all()
    assert np.shares_memory(points, msg.data) == (height == 1 or not row_padding)


@pytest.mark.parametrize(('change', 'cause'), [
    ({'width': 2**31}, 'over the limit'), ({'height': 2}, 'holds 6000 bytes'),
    ({'width': 10, 'row_step': 120}, 'holds 6000 bytes'), ({'fields': [field('x', 9)]}, 'not fit'),
    ({'fields': [field('range', 0)]}, 'x, y and z')])
def test_cloud_that_lies_is_refused(change, cause):
    msg = make.cloud()
    vars(msg).update(change)
    with pytest.raises(InputError, match=cause):
        messages.point_cloud(msg)


@needs_data
def test_real_driver_output():
    recording, records = read(DATA / 'drivers' / 'ouster_ros1_profile.mcap')
    assert [len(r.points) for r in records if isinstance(r, PointCloud)] == [131072] * 2
    assert len(recording.static_transforms()) == 2
    gravity = [np.linalg.norm(r.acceleration) for r in records if isinstance(r, ImuSample)]
    assert len(gravity) == 17 and np.mean(gravity) == pytest.approx(9.8, abs=1)
    data = (DATA / 'drivers' / 'pointcloud2_step26.cdr').read_bytes()
    (cloud,) = wire.deserialise('sensor_msgs/PointCloud2', data, True)
    expected = ROS2.deserialize_cdr(data, 'sensor_msgs/msg/PointCloud2')
    assert cloud.points.tobytes() == expected.data.tobytes()
    with pytest.raises(InputError, match=r'only raw packets.*velodyne_pointcloud'):
        read(DATA / 'drivers' / 'velodyne_packets_only')

"""What the node tests do again and again."""

import numpy as np
from lifecycle_msgs.msg import State, Transition
from lifecycle_msgs.srv import ChangeState, GetState
from lsq_ros.srv import GetCovariance, GetGraph
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.parameter import Parameter, parameter_value_to_python

from lsq_ros import msg
from lsq_ros.io.messages import pose_of
from lsq_ros.io.messages.observations import matrix_of
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import to_header, to_pose
from lsq_ros.nodes.delivery.records import to_constraint, to_keyframe
from lsq_ros.nodes.tools.demo import diagnostics
from lsq_ros.nodes.tools.peer import NodeProcess, Peer

COMPILING = 900.0


def matrix(pose):
    return matrix_of(pose_of(pose))


def apart(T_a, T_b):
    return float(np.linalg.norm(T_a[:3, 3] - T_b[:3, 3]))


def links(tf_messages, parent):
    return [link for message in tf_messages for link in message.transforms if link.header.frame_id == parent]


def tracking_at(keyframe, **fields):
    header = to_header(keyframe.stamp, "odom")
    pose = to_pose(keyframe.T_odom_base)
    return msg.Tracking(header=header, child_frame_id="base_link", pose=pose, reference_key=keyframe.key, **fields)


def block_matrix(block):
    return np.reshape(block.covariance, (len(block.order), -1))


class Bench(Peer):
    def __init__(self, stack, folder):
        super().__init__("test")
        self.stack = stack
        self.folder = folder
        self.maps = folder / "maps"
        stack.enter_context(self)

    def start(self, *kinds, **parameters):
        """Starts nodes, or "slam" for both, and waits until they are active. Write ros__sensor for ros.sensor."""
        values = {"ros.map_folder": str(self.maps)} | {key.replace("__", "."): v for key, v in parameters.items()}
        started = []
        for kind in kinds:
            log = self.stack.enter_context(open(self.folder / f"{kind}.log", "a"))
            self.stack.callback(lambda kind=kind: print(self.log(kind)))
            started.append(self.stack.enter_context(NodeProcess(kind, values, output=log)))
        self.watched += started
        wanted = State.PRIMARY_STATE_ACTIVE if values.get("ros.autostart", True) else State.PRIMARY_STATE_UNCONFIGURED
        for kind in ("frontend", "backend") if kinds == ("slam",) else kinds:
            self.wait_for(lambda kind=kind: self.state(kind) == wanted, f"the {kind}", COMPILING)
        return started[0]

    def stop(self, process):
        self.watched.remove(process)
        return process.stop()

    def log(self, kind):
        return (self.folder / f"{kind}.log").read_text()

    def state(self, kind):
        """None while the node does not answer."""
        future = self.client(GetState, f"lsq_{kind}/get_state").call_async(GetState.Request())
        try:
            return self.wait_for(future.result, "a state", 3.0).current_state.id
        except TimeoutError:
            return None

    def transition(self, kind, *labels):
        replies = [self.call(ChangeState, f"lsq_{kind}/change_state", transition=Transition(label=x)) for x in labels]
        return all(reply.success for reply in replies)

    def set(self, kind, name, value):
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        return self.call(SetParameters, f"lsq_{kind}/set_parameters", parameters=parameters).results[0]

    def get(self, kind, name):
        return parameter_value_to_python(self.call(GetParameters, f"lsq_{kind}/get_parameters", names=[name]).values[0])

    def diagnosed(self, kind, condition):
        """The node's diagnostics, once they meet the condition."""

        def met():
            status = diagnostics(self, f"lsq_{kind}")
            return condition(status) and status

        return self.wait_for(met, f"the {kind}'s diagnostics to change", 60.0)

    def publisher(self, kind, topic, profile=None):
        """A publisher that someone listens to."""
        publisher = self.node.create_publisher(kind, topic, profile or qos.reliable(1000))
        self.wait_for(publisher.get_subscription_count, f"a subscriber to {topic}")
        self.wait(0.2)
        return publisher

    def await_reliability(self, topic, profile):
        """Waits until the front-end has subscribed anew to match its publishers: scans are lost while it does."""

        def matched():
            subscriptions = self.node.get_subscriptions_info_by_topic(topic)
            return [each.qos_profile.reliability for each in subscriptions] == [profile.reliability]

        self.wait_for(matched, f"the subscription to {topic} to match")

    def listen(self, kind, topic, profile=1000):
        """The messages of a topic that someone publishes."""
        messages = self.collect(kind, topic, profile)
        self.wait_for(lambda: self.node.count_publishers(topic), f"a publisher of {topic}")
        self.wait(0.3)
        return messages

    def forget(self):
        """Drops every publisher and subscription that a test has made."""
        for publisher in [each for each in self.node.publishers if each.topic_name != "/parameter_events"]:
            self.node.destroy_publisher(publisher)
        for subscription in list(self.node.subscriptions):
            self.node.destroy_subscription(subscription)

    def graph(self, keyframes=0, constraints=0):
        """The back-end's graph, once it is at least this large."""

        def large_enough():
            self.wait(0.1)
            graph = self.call(GetGraph, "lsq_backend/get_graph")
            held = sum(variable.kind == variable.KIND_KEYFRAME for variable in graph.variables)
            return held >= keyframes and graph.constraint_total >= constraints and graph

        return self.wait_for(large_enough, "the graph to grow")

    def covariance(self, keys, **fields):
        return self.call(GetCovariance, "lsq_backend/get_covariance", keys=keys, **fields)


class ForeignFrontend:
    """Someone else's front-end, which only publishes keyframes and constraints."""

    def __init__(self, bench):
        self.keyframes = bench.publisher(msg.Keyframe, "lsq_backend/keyframes")
        self.constraints = bench.publisher(msg.Constraint, "lsq_backend/constraints")

    def send(self, records):
        """Takes pairs of a keyframe and a constraint, either of which may be None."""
        for keyframe, constraint in records:
            if constraint:
                self.constraints.publish(to_constraint(constraint))
            if keyframe:
                self.keyframes.publish(to_keyframe(keyframe, "odom", "base_link"))

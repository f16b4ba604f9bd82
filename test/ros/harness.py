"""Starts the installed nodes as processes and talks to them over DDS."""

import os
import signal
import subprocess
import textwrap
import time
from contextlib import contextmanager
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile

from dcsam_ros.io.msgs.decode import seconds
from dcsam_ros.ros.bringup.plans import Process
from dcsam_ros.ros.common.flow_control import NEVER, Pipeline
from dcsam_ros.ros.common.runtime import allow_large_images

# Only a failing test waits this long.
PATIENCE = 180.0
NODE_NAMES = {"dcsam_node": "dcsam"}


class Child:
    def __init__(self, command, environment, log):
        self._log = log
        with log.open("w") as stream:
            self.process = subprocess.Popen(
                command, env=environment, stdout=stream, stderr=stream, cwd=log.parent
            )

    @property
    def output(self):
        return self._log.read_text()

    def wait(self):
        return self.process.wait(PATIENCE)

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        try:
            return self.wait()
        finally:
            self.process.kill()

    @contextmanager
    def stuck_estimator(self):
        """Freeze the estimator's process, as if it were in a very long solve or write."""
        os.kill(worker := self.estimator_pid(), signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(worker, signal.SIGCONT)

    def estimator_pid(self):
        pid = self.process.pid
        return int(Path(f"/proc/{pid}/task/{pid}/children").read_text())


class Bench:
    """A node of the test's own, and the processes that it has started."""

    def __init__(self, workspace, folder):
        self.folder = folder
        self.children = []
        self._workspace = workspace
        self._variables = dict(workspace.environment)
        allow_large_images()
        self._context = rclpy.Context()
        rclpy.init(context=self._context)
        self.node = rclpy.create_node("bench", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._names = []
        self._pipeline = None
        self._statuses = {}
        self._clients = {}
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for child in self.children:
            child.interrupt()
            print(child.output)
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.shutdown()

    def patch(self, code):
        """Run this code first in the estimator's process of each node that is started later."""
        guard = "import sys\nif 'ros.estimator' in ' '.join(sys.orig_argv):\n"
        (self.folder / "sitecustomize.py").write_text(guard + textwrap.indent(code, "    "))
        self._variables["PYTHONPATH"] = f"{self.folder}{os.pathsep}{self._variables['PYTHONPATH']}"

    def start(self, executable, remappings=None, **parameters):
        process = Process(executable, parameters, remappings or {})
        return self.start_process(process)

    def start_process(self, process):
        program = self._workspace.programs / process.executable
        name = NODE_NAMES.get(process.executable, process.executable)
        return self.start_command([program, "--ros-args", *process.ros_arguments()], name)

    def start_command(self, command, node_name):
        log = self.folder / f"{len(self.children)}-{node_name}.log"
        self.children.append(Child(command, os.environ | self._variables, log))
        if node_name != "dcsam_player":
            self._names.append(node_name)
        return self.children[-1]

    def play(self, plan):
        """Start a plan that has a player, and wait for its end."""
        nodes = [self.start_process(process) for process in plan.processes[:-1]]
        self._await_nodes()
        player = self.start_process(plan.processes[-1])
        self.wait(lambda: any(x.process.poll() is not None for x in [player, *nodes]))
        assert player.process.poll() == 0
        assert all(node.process.poll() is None for node in nodes)

    def wait(self, condition, poll=0.05):
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            assert time.monotonic() < deadline, "gave up waiting"
            self._executor.spin_once(poll)
        return value

    def record(self, kind, topic, qos=10_000):
        """Start before the node does: its first diagnostics then prove that it knows of this."""
        received = []
        self.node.create_subscription(kind, topic, received.append, qos)
        return received

    def publisher(self, kind, topic, qos=None):
        """A publisher to which every started node that wants the topic is connected."""
        self._await_nodes()
        self._pipeline = self._pipeline or Pipeline(self.node, self._names)
        publisher = self.node.create_publisher(kind, topic, qos or QoSProfile(depth=1000))
        self._pipeline.outputs[publisher] = NEVER
        self.wait(lambda: not self._pipeline.unconnected())
        return publisher

    def withdraw(self, publisher):
        del self._pipeline.outputs[publisher]
        self.node.destroy_publisher(publisher)

    def send(self, publisher, message):
        """Publish, and wait until the nodes are done with the message."""
        publisher.publish(message)
        self._pipeline.outputs[publisher] = seconds(message) if hasattr(message, "header") else 0.0
        self.wait(lambda: not self._pipeline.behind())

    def ask(self, kind, name, **fields):
        """Call a service, and return the future of its answer."""
        if name not in self._clients:
            self._clients[name] = self.node.create_client(kind, name)
        self.wait(self._clients[name].service_is_ready)
        return self._clients[name].call_async(kind.Request(**fields))

    def call(self, kind, name, **fields):
        answer = self.ask(kind, name, **fields)
        self.wait(answer.done)
        return answer.result()

    def status(self, name="dcsam"):
        return self.wait(lambda: self._statuses.get(name))

    def metrics(self, name="dcsam"):
        return {item.key: float(item.value) for item in self.status(name).values}

    def wait_for_metric(self, key, value, name="dcsam"):
        self.wait(lambda: self.metrics(name).get(key, 0) >= value)
        return self.metrics(name)[key]

    def _await_nodes(self):
        self.wait(lambda: all(name in self._statuses for name in self._names))

    def _on_diagnostics(self, message):
        self._statuses.update({status.name: status for status in message.status})

"""A job queue on Redis Streams: one stream per priority, one consumer group, one job per name.

A job stays pending until it is finished. Its worker keeps claiming it while it runs, so a job that
has been idle for a while is a dead worker's, and the next to ask takes it over.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from swrproxy import limits
from swrproxy.stores.contract import Server
from swrproxy.stores.guard import Guard
from swrproxy.stores.redis import RedisStore

PRIORITIES = ("high", "normal", "low")

# KEYS are the three streams, the hash of queued jobs by name, and the hash of workers.
_PRELUDE = """
local function now() local time = redis.call('TIME') return time[1] + time[2] / 1e6 end
local function queued(name)
  local stream, id = string.match(redis.call('HGET', KEYS[4], name) or '', '(%d) (.+)')
  return id and #redis.call('XRANGE', KEYS[tonumber(stream)], id, id) > 0
end
"""
_IS_QUEUED = "return queued(ARGV[1]) and 1 or 0"
_ADD = """
if queued(ARGV[2]) then return 1 end
if redis.call('HLEN', KEYS[4]) >= tonumber(ARGV[4]) then return 0 end
local id = redis.call('XADD', KEYS[tonumber(ARGV[1])], '*', 'name', ARGV[2], 'job', ARGV[3])
redis.call('HSET', KEYS[4], ARGV[2], ARGV[1] .. ' ' .. id)
return 1
"""
_TAKE = """
local taken, wanted = {}, tonumber(ARGV[2])
local function keep(stream, entries)
  for _, entry in ipairs(entries) do
    if entry and entry[2] then
      taken[#taken + 1] = {stream, entry[1], entry[2][2] or '', entry[2][4] or ''}
    end
  end
end
for stream = 1, 3 do
  local key = KEYS[stream]
  if #taken < wanted and redis.call('XLEN', key) > 0 then
    if #redis.call('XINFO', 'GROUPS', key) == 0 then
      redis.call('XGROUP', 'CREATE', key, 'workers', 0)
    end
    local idle = redis.call('XPENDING', key, 'workers', 'IDLE', ARGV[3], '-', '+', wanted - #taken)
    for _, job in ipairs(idle) do
      keep(stream, redis.call('XCLAIM', key, 'workers', ARGV[1], ARGV[3], job[1]))
    end
    local new = #taken < wanted and redis.call('XREADGROUP', 'GROUP', 'workers', ARGV[1],
      'COUNT', wanted - #taken, 'STREAMS', key, '>')
    if new then keep(stream, new[1][2]) end
  end
end
return taken
"""
_FINISH = """
local key = KEYS[tonumber(ARGV[1])]
redis.pcall('XACK', key, 'workers', ARGV[2])
redis.call('XDEL', key, ARGV[2])
if redis.call('HGET', KEYS[4], ARGV[3]) == ARGV[1] .. ' ' .. ARGV[2] then
  redis.call('HDEL', KEYS[4], ARGV[3])
end
"""
_BEAT = """
for i = 4, #ARGV, 2 do
  redis.pcall('XCLAIM', KEYS[tonumber(ARGV[i])], 'workers', ARGV[1], 0, ARGV[i + 1], 'JUSTID')
end
redis.call('HSET', KEYS[5], ARGV[1], (now() + ARGV[2]) .. ' ' .. ARGV[3])
"""
_STATUS = """
local reports, listed = {}, redis.call('HGETALL', KEYS[5])
for i = 1, #listed, 2 do
  local expires, report = string.match(listed[i + 1], '(%S+) (.*)')
  if tonumber(expires) > now() then
    reports[#reports + 1] = report
  else
    local busy = false
    for stream = 1, 3 do
      local pending = redis.pcall('XPENDING', KEYS[stream], 'workers', '-', '+', 1, listed[i])
      if #pending > 0 then busy = true
      else redis.pcall('XGROUP', 'DELCONSUMER', KEYS[stream], 'workers', listed[i]) end
    end
    if not busy then redis.call('HDEL', KEYS[5], listed[i]) end
  end
end
local depths = {}
for stream = 1, 3 do depths[stream] = redis.call('XLEN', KEYS[stream]) end
return {depths, reports}
"""
_EVERY_COMMAND = """
local key = KEYS[1]
redis.call('TIME')
redis.call('HSET', key, 'a', 1) redis.call('HGET', key, 'a') redis.call('HGETALL', key)
redis.call('HLEN', key) redis.call('HDEL', key, 'a')
local id = redis.call('XADD', key, '*', 'a', 1)
redis.call('PEXPIRE', key, 10000) redis.call('XLEN', key) redis.call('XRANGE', key, id, id)
redis.call('XGROUP', 'CREATE', key, 'g', 0) redis.call('XINFO', 'GROUPS', key)
redis.call('XREADGROUP', 'GROUP', 'g', 'c', 'STREAMS', key, '>') redis.call('XPENDING', key, 'g')
redis.call('XCLAIM', key, 'g', 'c', 0, id) redis.call('XACK', key, 'g', id)
redis.call('XDEL', key, id) redis.call('DEL', key)
"""


class Taken(NamedTuple):
    stream: int
    id: bytes
    name: bytes
    job: bytes


class Streams:
    """Methods raise StoreError."""

    def __init__(self, guard: Guard, namespace: str) -> None:
        assert isinstance(guard.server, RedisStore)
        self._redis, self._guard = guard.server, guard
        self._keys = [f"{namespace}:{{queue}}:{name}" for name in (*PRIORITIES, "jobs", "workers")]

    async def add(self, priority: str, name: str, job: bytes) -> bool:
        """False if the queue is full. A name that is queued already is left as it is."""
        stream = PRIORITIES.index(priority) + 1
        return bool(await self._run(_ADD, stream, name, job, limits.QUEUED_JOBS))

    async def is_queued(self, name: str) -> bool:
        return bool(await self._run(_IS_QUEUED, name))

    async def take(self, worker: str, count: int) -> list[Taken]:
        idle = int(limits.LEASE_TIME * 1000)
        return [Taken(*job) for job in await self._run(_TAKE, worker, count, idle)]

    async def finish(self, job: Taken) -> None:
        await self._run(_FINISH, job.stream, job.id, job.name)

    async def beat(self, worker: str, seconds: float, report: bytes, jobs: Sequence[Taken]) -> None:
        """Say that a worker is alive for this much longer, and still at these jobs."""
        await self._run(_BEAT, worker, seconds, report, *(part for job in jobs for part in job[:2]))

    async def status(self) -> tuple[dict[str, int], list[bytes]]:
        """The number of jobs by priority, and the live workers' reports."""
        depths, reports = await self._run(_STATUS)
        return dict(zip(PRIORITIES, depths, strict=True)), reports

    async def _run(self, script: str, *arguments: object) -> Any:
        call = (_PRELUDE + script, len(self._keys), *self._keys, *arguments)
        work = partial(self._redis.run, lambda redis: redis.eval(*call), is_optional=True)
        return await self._guard.run(work, self._keys[:1])


async def try_commands(server: Server, key: str) -> None:
    """Run each of the queue's commands on a key that is no queue's. Raises StoreError."""
    assert isinstance(server, RedisStore)
    await server.run(lambda redis: redis.eval(_EVERY_COMMAND, 1, key))

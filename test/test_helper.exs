{:ok, _} = :pg.start_link(Caxton.TestEvents)
{:ok, _} = Supervisor.start_link([Caxton.Runtime, Caxton.Platform], strategy: :one_for_one)

# Newer versions of Mix take whatever is not a dependency off the code path.
for folder <- List.wrap(System.get_env("ERL_LIBS")),
    ebin <- Path.wildcard("#{folder}/*/ebin"),
    do: Code.append_path(ebin)

# `scripts/test --all` includes the tests that need servers or other toolchains.
ExUnit.start(exclude: [:external, :javy], capture_log: true, assert_receive_timeout: 15_000)

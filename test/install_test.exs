defmodule Caxton.InstallTest do
  # A new app outside the checkout takes the package, builds a release, and runs an agent from somewhere else.
  use ExUnit.Case

  @moduletag :external
  @moduletag timeout: 1_800_000

  setup do
    folder =
      Path.join(
        System.tmp_dir!(),
        "caxton install #{System.pid()}-#{System.unique_integer([:positive])}"
      )

    File.mkdir_p!(folder)
    on_exit(fn -> File.rm_rf!(folder) end)
    %{folder: folder}
  end

  defp run!(command, arguments, folder, env \\ []) do
    {output, status} =
      System.cmd(command, arguments,
        cd: folder,
        env: [{"MIX_ENV", "prod"} | env],
        stderr_to_stdout: true
      )

    assert status == 0, output
    output
  end

  defp unpack(folder) do
    run!(Path.expand("scripts/package"), [], ".", [{"MIX_ENV", "test"}])

    {:ok, parts} =
      :erl_tar.extract(~c"dist/caxton_ex-#{Mix.Project.config()[:version]}.tar", [:memory])

    package = Path.join(folder, "source")

    :ok =
      :erl_tar.extract({:binary, Map.new(parts)[~c"contents.tar.gz"]}, [
        :compressed,
        cwd: to_charlist(package)
      ])

    package
  end

  defp release_and_run(folder, dependency) do
    app = Path.join(folder, "app")
    Enum.each(["lib", "priv"], &File.mkdir_p!(Path.join(app, &1)))

    File.write!(
      Path.join(app, "priv/double.js"),
      "export const onMessage = (msg) => msg.content * 2"
    )

    File.write!(Path.join(app, "mix.exs"), """
    defmodule Shop.MixProject do
      use Mix.Project
      def project, do: [app: :shop, version: "1.0.0", deps: [{:caxton_ex, #{inspect(dependency)}}]]
      def application, do: [mod: {Shop, []}]
    end
    """)

    File.write!(Path.join(app, "lib/shop.ex"), """
    defmodule Shop do
      def start(_type, _args) do
        agent = {Caxton.Agent, name: "double", path: Application.app_dir(:shop, "priv/double.js")}
        Supervisor.start_link([Caxton.Runtime, Caxton.Platform, agent], strategy: :one_for_one)
      end
    end
    """)

    run!("mix", ["deps.get"], app)
    run!("mix", ["release"], app)
    File.rename!(Path.join(app, "_build/prod/rel/shop"), moved = Path.join(folder, "moved"))
    Enum.each([app, Path.join(folder, "source")], &File.rm_rf!/1)

    code =
      ~S|Application.ensure_all_started(:shop); IO.inspect(elem(Caxton.Agent.ask("double", content: 21), 1).content)|

    assert run!(Path.join(moved, "bin/shop"), ["eval", code], "/") =~ ~r/^42$/m

    # Compiling this starts a second BEAM from the release's own files.
    File.write!(
      Path.join(folder, "idle.wasm"),
      Caxton.Wasm.wat(~s|(module (memory 1) (func (export "_start")))|)
    )

    code =
      ~S|Application.ensure_all_started(:shop); IO.inspect(Caxton.run(elem(Caxton.load(File.read!("idle.wasm")), 1), 1))|

    assert run!(Path.join(moved, "bin/shop"), ["eval", code], folder, [
             {"CAXTON_CACHE_DIR", folder}
           ]) =~ "{:ok, nil}"
  end

  test "from the tarball", %{folder: folder} do
    package = unpack(folder)
    {checksums, _} = Code.eval_file("dist/checksum-Elixir.Caxton.Native.exs")
    assert [_ | _] = Map.keys(checksums)

    for {name, "sha256:" <> hash} <- checksums do
      assert name =~ ~r/^libcaxton_nif-v[\d.]+-nif-2\.15-[\w-]+\.so\.tar\.gz$/

      assert hash ==
               Base.encode16(:crypto.hash(:sha256, File.read!("dist/#{name}")), case: :lower)
    end

    release_and_run(folder, path: package)
  end

  test "from a git URL", %{folder: folder} do
    source = Path.join(folder, "source")

    for file <-
          String.split(
            run!("git", ~w(ls-files -z --cached --others --exclude-standard), "."),
            "\0"
          ),
        File.regular?(file) do
      File.mkdir_p!(Path.dirname(Path.join(source, file)))
      File.cp!(file, Path.join(source, file))
    end

    for step <- [
          ~w(init -q),
          ~w(add .),
          ~w(-c user.name=test -c user.email=test@localhost commit -qm copy)
        ],
        do: run!("git", step, source)

    release_and_run(folder, git: "file://#{URI.encode(source)}")
  end

  test "with no cargo, the build says what to install", %{folder: folder} do
    package = unpack(folder)

    hide_cargo =
      ~S|System.put_env("PATH", ""); Mix.start(); Mix.Project.in_project(:caxton_ex, ".", fn _ -> Mix.Task.run("compile") end)|

    assert {output, 1} =
             System.cmd("elixir", ["-e", hide_cargo],
               cd: package,
               env: [{"HOME", folder}],
               stderr_to_stdout: true
             )

    assert output =~ "Install Rust 1.95 or later"
  end
end

defmodule Mix.Tasks.CaxtonTest do
  use Caxton.Case, async: false

  @moduletag :tmp_dir

  defmodule Own do
    @behaviour Caxton.Toolchain
    def info, do: %{language: "javascript", description: "our own", capabilities: []}
    def detect?(dir), do: File.exists?("#{dir}/agent.js")
    def check(_dir), do: :ok
    def build(_dir, output, _opts), do: File.write(output, "own")
  end

  setup do
    Application.put_env(:caxton_ex, :toolchains, [Own, "test/fixtures/toolchain/shout"])
    Mix.shell(Mix.Shell.Process)

    on_exit(fn ->
      Mix.shell(Mix.Shell.IO)
      Application.delete_env(:caxton_ex, :toolchains)
    end)
  end

  defp mix(task, args), do: Mix.Task.rerun("caxton.#{task}", args)

  test "a toolchain from config comes before ours", %{tmp_dir: dir} do
    mix(:new, ["#{dir}/a"])
    mix(:build, ["#{dir}/a", "--output", "#{dir}/out", "--clean"])
    assert File.read!("#{dir}/out") == "own"
    assert_raise Mix.Error, ~r/not an empty folder/, fn -> mix(:new, ["#{dir}/a"]) end
  end

  test "an executable builds and cleans, and a failed build leaves the last good one", %{
    tmp_dir: dir
  } do
    File.write!("#{dir}/shout.txt", "hey")
    mix(:build, [dir, "--output", "#{dir}/out/a.js", "--clean", "--optimize", "3"])
    assert File.exists?("#{dir}/cleaned")

    File.write!("#{dir}/shout.txt", "fail")

    assert_raise Mix.Error, ~r/status 1\nfail/, fn ->
      mix(:build, [dir, "--output", "#{dir}/out/a.js"])
    end

    assert File.ls!("#{dir}/out") == ["a.js"]
    assert content!(agent!(File.read!("#{dir}/out/a.js"))) == "hey 3"
  end

  test "--watch builds after each change, and outlives an error", %{tmp_dir: dir} do
    File.write!("#{dir}/shout.txt", "fail")
    start_supervised!({Task, fn -> mix(:build, [dir, "-o", "#{dir}/a.js", "--watch"]) end})

    output = fn word ->
      eventually(fn ->
        with {:ok, text} <- File.read("#{dir}/a.js"), do: text =~ word, else: (_ -> nil)
      end)
    end

    for word <- ~w(one two) do
      File.write!("#{dir}/shout.txt", word)
      assert output.(word)
    end
  end

  test "a build neither replaces a source, nor passes on JavaScript that cannot load", %{
    tmp_dir: dir
  } do
    Application.delete_env(:caxton_ex, :toolchains)
    mix(:new, ["#{dir}/my agent"])
    assert_received {:mix_shell, :info, [next]}
    assert next =~ "--output 'priv/agents/my agent.js'"
    build = &mix(:build, ["#{dir}/my agent", "--output", "#{dir}/my agent/#{&1}"])

    for _again <- 1..2, do: build.("out.js")

    for name <- ~w(agent.js caxton.d.ts),
        do: assert_raise(Mix.Error, ~r/is a source/, fn -> build.(name) end)

    File.ln_s!("#{dir}/my agent", "#{dir}/link")

    assert_raise Mix.Error, ~r/is a source/, fn ->
      mix(:build, ["#{dir}/link", "-o", "#{dir}/my agent/agent.js"])
    end

    assert_raise Mix.Error, ~r/cannot make the folder/, fn -> build.("agent.js/out.js") end

    for {source, cause} <- [
          {"export const a = ( =>", ~r/agent.js: .*line 1/},
          {"import './lib.js'", ~r/package.json/}
        ] do
      File.write!("#{dir}/my agent/agent.js", source)
      assert_raise Mix.Error, cause, fn -> build.("out.js") end
    end

    assert content!(agent!(File.read!("#{dir}/my agent/out.js")), 1) == 1
    for name <- ~w(package.json lib.js), do: File.write!("#{dir}/my agent/#{name}", "{}")
    assert_raise Mix.Error, ~r/is a source/, fn -> build.("lib.js") end
  end

  @tag :external
  test "C with a main is a command, and C with no entry is refused", %{tmp_dir: dir} do
    build = fn -> mix(:build, [dir, "--output", "#{dir}/out.wasm", "--lang", "c"]) end
    assert_raise Mix.Error, ~r/no .c or .cpp file/, build
    File.write!("#{dir}/main.c", "int unused(void) { return 1; }")
    assert_raise Mix.Error, ~r/lacks the export/, build

    File.write!("#{dir}/main.c", ~s[#include <stdio.h>\nint main(void) { puts("7"); }])
    build.()
    {:ok, module} = Caxton.load(File.read!("#{dir}/out.wasm"))
    assert Caxton.run(module, nil) == {:ok, 7}
  end

  test "the list says what is missing" do
    mix(:toolchains, [])
    assert_received {:mix_shell, :info, ["javascript      ready   our own" <> _]}
    assert_received {:mix_shell, :info, ["shout           missing" <> rest]}
    assert rest =~ "write shout.txt"
    assert_received {:mix_shell, :info, ["rust " <> _]}
  end

  test "wrong arguments are named", %{tmp_dir: dir} do
    for {task, args, cause} <- [
          {:new, [dir, "--lang", "cobol"], ~r/one of javascript/},
          {:build, [dir], ~r/usage/},
          {:build, [dir, "-o", "x"], ~r/no toolchain knows/},
          {:build, ["#{dir}/none", "-o", "x"], ~r/not a folder/},
          {:build, [dir, "-o", "x", "--lang", "pyton"], ~r/python/},
          {:build, [dir, "-o", "x", "--optimize", "9"], ~r/from 0 to 3/}
        ],
        do: assert_raise(Mix.Error, cause, fn -> mix(task, args) end)
  end
end

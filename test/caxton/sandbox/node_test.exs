defmodule Caxton.Sandbox.NodeTest do
  # The same code, in a guest and in Node.
  use Caxton.Case, async: true

  @moduletag :external
  @moduletag :tmp_dir

  defp in_node(file) do
    script = "console.log(JSON.stringify(await (await import(process.argv[1])).default()))"

    {json, 0} =
      System.cmd("node", ["--input-type=module", "-e", script, Path.expand(file)],
        env: [{"TZ", "UTC"}, {"LC_ALL", "en_US.UTF-8"}]
      )

    {:ok, value} = Caxton.Codec.from_json(json)
    value
  end

  defp bundle(name, folder) do
    file = Path.join(folder, "#{name}.mjs")

    {_, 0} =
      System.cmd(
        Path.expand("node_modules/.bin/esbuild"),
        ~w(test/fixtures/bundles/#{name}.js --bundle --format=esm --log-level=error) ++
          ["--outfile=#{file}"]
      )

    file
  end

  for name <- ["libraries", "web"] do
    test "#{name}.js gives what Node gives", %{tmp_dir: folder} do
      file = bundle(unquote(name), folder)
      assert {:ok, ours} = js(File.read!(file))
      for {key, expected} <- in_node(file), do: assert({key, ours[key]} == {key, expected})
    end
  end

  test "so do 8 MiB of libraries", %{tmp_dir: folder} do
    file = bundle("libraries", folder)
    [code, _exports] = file |> File.read!() |> String.split("\nexport {")
    copy = "copies.push((() => {#{code}\nreturn libraries_default; })());\n"

    source =
      "const copies = [];\n#{String.duplicate(copy, div(8 * 1024 * 1024 - 100, byte_size(copy)))}export default copies.at(-1);"

    assert byte_size(source) > 7 * 1024 * 1024
    assert {:ok, module} = Caxton.compile(source, timeout: 60_000)
    assert Caxton.run(module, nil) == {:ok, in_node(file)}
  end
end

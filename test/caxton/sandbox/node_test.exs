defmodule Caxton.Sandbox.NodeTest do
  # The same code, in a guest and in Node.
  use Caxton.Case, async: true

  @moduletag :external
  @moduletag :tmp_dir

  defp in_node(file, seed \\ nil, zone \\ "UTC") do
    script = "console.log(JSON.stringify(await (await import(process.argv[1])).default(#{seed})))"

    {json, 0} =
      System.cmd("node", ["--input-type=module", "-e", script, Path.expand(file)],
        env: [{"TZ", zone}, {"LC_ALL", "en_US.UTF-8"}]
      )

    {:ok, value} = Caxton.Codec.from_json(json)
    value
  end

  defp bundle(name, folder) do
    file = Path.join(folder, "#{Path.basename(name)}.mjs")

    {_, 0} =
      System.cmd(
        Path.expand("node_modules/.bin/esbuild"),
        ~w(test/fixtures/#{name}.js --bundle --format=esm --log-level=error
           --external:node:crypto) ++
          ["--outfile=#{file}"]
      )

    file
  end

  for name <- ["intl", "libraries", "platform", "web"] do
    test "#{name}.js gives what Node gives", %{tmp_dir: folder} do
      file = bundle("bundles/#{unquote(name)}", folder)
      assert {:ok, ours} = js(File.read!(file))
      for {key, expected} <- in_node(file), do: assert({key, ours[key]} == {key, expected})
    end
  end

  for zone <- ["UTC", "America/New_York"] do
    test "date libraries give what Node gives in #{zone}", %{tmp_dir: folder} do
      file = bundle("bundles/zones", folder)
      assert {:ok, ours} = js(File.read!(file), nil, time_zone: unquote(zone))

      for {key, expected} <- in_node(file, nil, unquote(zone)),
          do: assert({key, ours[key]} == {key, expected})
    end
  end

  test "keys and tokens cross between jose here and jose in Node", %{tmp_dir: folder} do
    file = bundle("bundles/tokens", folder)
    {:ok, module} = Caxton.compile(File.read!(file))
    algorithms = ~w(RS256 PS384 ES256 ES384 EdDSA RSA-OAEP-256)
    assert Caxton.run(module, in_node(file), timeout: 60_000) == {:ok, algorithms}

    {:ok, ours} = Caxton.run(module, nil, seed: 1, fuel: :infinity, timeout: 60_000)
    {:ok, json} = Caxton.Codec.to_json(ours)
    assert in_node(file, json) == algorithms
  end

  # Set CAXTON_SEEDS to try more than three.
  for {name, zone} <- [
        dates: "UTC",
        dates: "America/Sao_Paulo",
        strings: "UTC",
        regexps: "UTC",
        containers: "UTC"
      ] do
    @tag timeout: :infinity
    test "random #{name} give what Node gives in #{zone}", %{tmp_dir: folder} do
      file = bundle("seeded/#{unquote(name)}", folder)
      {:ok, module} = Caxton.compile(File.read!(file))

      for seed <- 1..String.to_integer(System.get_env("CAXTON_SEEDS", "3")) do
        expected = in_node(file, seed, unquote(zone))

        assert {:ok, ours} =
                 Caxton.run(module, seed,
                   fuel: :infinity,
                   timeout: 120_000,
                   time_zone: unquote(zone)
                 )

        assert length(ours) == length(expected)
        differences = for {one, node} <- Enum.zip(ours, expected), one != node, do: {one, node}
        assert {seed, Enum.take(differences, 5)} == {seed, []}
      end
    end
  end

  test "8 MiB of libraries give what Node gives", %{tmp_dir: folder} do
    file = bundle("bundles/libraries", folder)
    [code, _exports] = file |> File.read!() |> String.split("\nexport {")
    copy = "copies.push((() => {#{code}\nreturn libraries_default; })());\n"

    source =
      "const copies = [];\n#{String.duplicate(copy, div(8 * 1024 * 1024 - 100, byte_size(copy)))}export default copies.at(-1);"

    assert byte_size(source) > 7 * 1024 * 1024
    assert {:ok, module} = Caxton.compile(source, timeout: 60_000)
    assert Caxton.run(module, nil) == {:ok, in_node(file)}
  end
end

defmodule Caxton.Package do
  @moduledoc false
  # The steps of scripts/package that need the project's metadata.

  @checksums "checksum-Elixir.Caxton.Native.exs"
  @max_bytes 8 * 1024 * 1024

  @spec main([String.t()]) :: :ok
  def main(["version"]), do: IO.puts(Mix.Project.config()[:version])

  def main(["checksums", folder]) do
    version = Mix.Project.config()[:version]
    artifacts = Path.wildcard("dist/libcaxton_nif-v#{version}-*.so.tar.gz")
    if artifacts == [], do: Mix.raise("dist/ has no artifact of this version")

    entries = Map.new(artifacts, &{Path.basename(&1), checksum(&1)})
    text = inspect(entries, pretty: true, limit: :infinity)
    File.write!(Path.join(folder, @checksums), text <> "\n")
  end

  def main(["tarball"]) do
    project = Mix.Project.config()
    tarball = "dist/caxton_ex-#{project[:version]}.tar"

    if Mix.Task.get("hex.build") do
      Mix.Task.run("hex.build", ["--output", tarball])
    else
      write_tarball(tarball, project)
    end

    if File.stat!(tarball).size > @max_bytes do
      Mix.raise("#{tarball} is larger than the 8 MiB that Hex takes")
    end

    IO.puts(tarball)
  end

  defp checksum(file) do
    "sha256:" <> Base.encode16(:crypto.hash(:sha256, File.read!(file)), case: :lower)
  end

  # Writes version 3 of Hex's format, for a machine that does not have Hex.
  defp write_tarball(tarball, project) do
    files =
      project[:package][:files]
      |> Enum.flat_map(&[&1 | Path.wildcard("#{&1}/**")])
      |> Enum.filter(&File.regular?/1)

    # The inner archive is written to the tarball's path, and is then replaced by the outer one.
    :ok = :erl_tar.create(to_charlist(tarball), Enum.map(files, &to_charlist/1), [:compressed])
    contents = File.read!(tarball)
    version = "3"
    metadata = metadata(project, files)
    checksum = Base.encode16(:crypto.hash(:sha256, [version, metadata, contents]))

    :ok =
      :erl_tar.create(to_charlist(tarball), [
        {~c"VERSION", version},
        {~c"metadata.config", metadata},
        {~c"contents.tar.gz", contents},
        {~c"CHECKSUM", checksum}
      ])
  end

  defp metadata(project, files) do
    fields = [
      name: "caxton_ex",
      app: "caxton_ex",
      version: project[:version],
      description: project[:description],
      elixir: project[:elixir],
      licenses: project[:package][:licenses],
      links: Map.to_list(project[:package][:links]),
      build_tools: ["mix"],
      requirements: Enum.flat_map(project[:deps], &requirement/1),
      files: files
    ]

    fields
    |> Enum.map(fn {name, value} -> :io_lib.format("~tp.~n", [{"#{name}", value}]) end)
    |> :unicode.characters_to_binary()
  end

  defp requirement({name, version}), do: requirement({name, version, []})

  defp requirement({name, version, opts}) do
    fields = [
      {"name", "#{name}"},
      {"app", "#{name}"},
      {"requirement", version},
      {"optional", opts[:optional] == true},
      {"repository", "hexpm"}
    ]

    # A dependency that is only for some environments is not a requirement of the package.
    if opts[:only], do: [], else: [fields]
  end
end

Caxton.Package.main(System.argv())

defmodule Caxton.Package do
  @moduledoc false
  # The steps of scripts/package that need the project's metadata.

  @checksums "checksum-Elixir.Caxton.Native.exs"
  @max_bytes 8 * 1024 * 1024

  @spec main([String.t()]) :: :ok
  def main(["version"]), do: IO.puts(Mix.Project.config()[:version])

  def main(["checksums", folder]) do
    entries =
      for file <-
            Path.wildcard("dist/libcaxton_nif-v#{Mix.Project.config()[:version]}-*.so.tar.gz"),
          into: %{} do
        {Path.basename(file),
         "sha256:" <> Base.encode16(:crypto.hash(:sha256, File.read!(file)), case: :lower)}
      end

    if entries == %{}, do: Mix.raise("dist/ has no artifact of this version")

    File.write!(
      Path.join(folder, @checksums),
      inspect(entries, pretty: true, limit: :infinity) <> "\n"
    )
  end

  def main(["tarball"]) do
    project = Mix.Project.config()
    tarball = "dist/caxton_ex-#{project[:version]}.tar"

    if Mix.Task.get("hex.build"),
      do: Mix.Task.run("hex.build", ["--output", tarball]),
      else: write_tarball(tarball, project)

    if File.stat!(tarball).size > @max_bytes,
      do: Mix.raise("#{tarball} is larger than the 8 MiB that Hex takes")

    IO.puts(tarball)
  end

  # Version 3 of Hex's format.
  defp write_tarball(tarball, project) do
    files =
      for path <- project[:package][:files],
          file <- [path | Path.wildcard("#{path}/**")],
          File.regular?(file),
          do: file

    :ok = :erl_tar.create(to_charlist(tarball), Enum.map(files, &to_charlist/1), [:compressed])

    parts = [
      VERSION: "3",
      "metadata.config": metadata(project, files),
      "contents.tar.gz": File.read!(tarball)
    ]

    parts = parts ++ [CHECKSUM: Base.encode16(:crypto.hash(:sha256, Keyword.values(parts)))]

    :ok =
      :erl_tar.create(
        to_charlist(tarball),
        for({name, bytes} <- parts, do: {to_charlist(name), bytes})
      )
  end

  defp metadata(project, files) do
    requirements =
      for dep <- project[:deps],
          [name, requirement | opts] = Tuple.to_list(dep),
          opts = List.flatten(opts),
          !opts[:only] do
        [
          {"name", "#{name}"},
          {"app", "#{name}"},
          {"requirement", requirement},
          {"optional", opts[:optional] == true},
          {"repository", "hexpm"}
        ]
      end

    fields = [
      name: "caxton_ex",
      app: "caxton_ex",
      version: project[:version],
      description: project[:description],
      elixir: project[:elixir],
      licenses: project[:package][:licenses],
      links: Map.to_list(project[:package][:links]),
      build_tools: ["mix"],
      requirements: requirements,
      files: files
    ]

    :unicode.characters_to_binary(
      for {name, value} <- fields, do: :io_lib.format("~tp.~n", [{"#{name}", value}])
    )
  end
end

Caxton.Package.main(System.argv())

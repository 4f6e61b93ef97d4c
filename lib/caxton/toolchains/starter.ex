defmodule Caxton.Toolchains.Starter do
  @moduledoc false
  # The files of a new project. A project gets its own copy of the SDK, so it needs no published
  # package to build.

  @sdk Path.expand("../../../sdk", __DIR__)
  @rust_sdk_files ~w(Cargo.toml src/lib.rs src/context.rs src/data.rs src/host.rs src/testing.rs
                     examples/echo.rs examples/bidder.rs)

  @spec languages() :: [String.t()]
  def languages, do: ~w(javascript typescript rust go python c assemblyscript)

  @doc "Returns each file's path and content. `example` names one of the SDK's examples."
  @spec files(String.t(), String.t()) :: [{Path.t(), binary()}]
  def files("javascript", example) do
    [
      {"agent.js", sdk("javascript/examples/#{example}.js")},
      {"caxton.d.ts", sdk("javascript/caxton.d.ts")}
    ]
  end

  def files("typescript", example) do
    [
      {"agent.ts", sdk("typescript/examples/#{example}.ts")},
      {"caxton.d.ts", sdk("javascript/caxton.d.ts")},
      package("esbuild", "^0.28.2"),
      {"tsconfig.json",
       """
       {
         "compilerOptions": {
           "lib": ["esnext"],
           "module": "preserve",
           "noEmit": true,
           "paths": { "caxton": ["./caxton.d.ts"] },
           "strict": true,
           "target": "esnext"
         }
       }
       """}
    ]
  end

  def files("rust", example) do
    [
      {"src/lib.rs", sdk("rust/examples/#{example}.rs")},
      {"Cargo.toml",
       """
       [package]
       name = "#{example}"
       version = "0.1.0"
       edition = "2024"

       [lib]
       crate-type = ["cdylib"]

       [dependencies]
       caxton = { path = "caxton" }

       [profile.release]
       codegen-units = 1
       lto = true
       strip = "debuginfo"

       [workspace]
       exclude = ["caxton"]
       """}
      | copy("rust", @rust_sdk_files, "caxton")
    ]
  end

  def files("go", example) do
    [
      {"main.go", sdk("go/examples/#{example}/main.go")},
      {"go.mod",
       "module agent\n\ngo 1.24\n\nrequire caxton v0.0.0\n\nreplace caxton => ./caxton\n"}
      | copy("go", ~w(go.mod caxton.go context.go), "caxton")
    ]
  end

  def files("python", example) do
    [
      {"app.py", sdk("python/examples/#{example}.py")},
      {"caxton.py", sdk("python/caxton.py")} | copy("wit", ["agent.wit"], "wit")
    ]
  end

  def files("c", example) do
    extension = if File.exists?(Path.join(@sdk, "c/examples/#{example}.c")), do: "c", else: "cpp"

    [
      {"agent.#{extension}", sdk("c/examples/#{example}.#{extension}")},
      {"caxton.h", sdk("c/caxton.h")}
    ]
  end

  def files("assemblyscript", example) do
    [
      {"assembly/agent.ts", sdk("assemblyscript/examples/#{example}.ts")},
      package("assemblyscript", "^0.28.20"),
      {"asconfig.json",
       """
       {
         "entries": ["assembly/agent.ts"],
         "options": { "use": ["abort=caxton/fail", "seed=caxton/seed"] }
       }
       """}
      | copy("assemblyscript", ~w(caxton.ts wasi_snapshot_preview1.ts), "")
    ]
  end

  defp package(name, version) do
    {"package.json",
     """
     {
       "private": true,
       "devDependencies": { "#{name}": "#{version}" }
     }
     """}
  end

  defp copy(sdk_folder, names, project_folder) do
    for name <- names, do: {Path.join(project_folder, name), sdk(Path.join(sdk_folder, name))}
  end

  defp sdk(path), do: File.read!(Path.join(@sdk, path))
end

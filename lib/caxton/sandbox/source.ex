defmodule Caxton.Sandbox.Source do
  @moduledoc false
  # Compiles source that may need work first: TypeScript, and snippets.
  #
  # Every step keeps the lines and columns of the text as it was typed.

  alias Caxton.CompileError
  alias Caxton.Sandbox.{Attachment, Caps, Fence, Loader, TypeScript, Wasm}

  @type options :: %{
          optional(:form) => Attachment.form(),
          optional(:language) => :javascript | :typescript
        }

  # No cap covers the search for type arguments, so larger text is taken to have some.
  @max_searched 16 * 1024

  @spec compile(binary(), Caps.t(), options()) :: Loader.compiled()
  def compile(source, caps, %{form: :snippet} = opts) do
    # None of a snippet's own code runs while it loads, so its fuel is kept for its calls.
    caps = %{caps | fuel: max(caps.fuel, %Caps{}.fuel)}

    case Loader.compile(source, caps, &snippet(&1, opts[:language] == :typescript, caps, &2)) do
      {:ok, %{exports: []}} ->
        message = "this plugin cannot run snippets; build one with `mix caxton.engine`"
        {:error, %CompileError{message: message}}

      result ->
        result
    end
  end

  def compile(source, caps, %{language: :typescript}) do
    Loader.compile(source, caps, &typed(&1, :module, caps, &2))
  end

  def compile(source, caps, _plain), do: Loader.compile(source, caps)

  @doc "Compiles the contents of a file, which is JavaScript, TypeScript or WebAssembly."
  @spec compile_file(Path.t(), binary(), Caps.t()) :: Loader.compiled()
  def compile_file(path, bytes, caps) do
    if String.downcase(Path.extname(path)) in [".ts", ".mts"] and not Wasm.wasm?(bytes) do
      compile(bytes, caps, %{language: :typescript})
    else
      Loader.either(bytes, caps)
    end
  end

  # A fence inside valid code is part of a template literal, and must stay.
  defp snippet(text, typed?, caps, load) do
    case Fence.find(text) do
      :none ->
        code(text, typed?, caps, load)

      {:whole, code, fence_typed?} ->
        code(code, typed? or fence_typed?, caps, load)

      {:amid_text, code, fence_typed?} ->
        case code(text, typed?, caps, load) do
          {:error, %CompileError{}} -> code(code, typed? or fence_typed?, caps, load)
          result -> result
        end
    end
  end

  defp code(text, typed?, caps, load) do
    as_typed = fn -> typed(text, :snippet, caps, load) end
    as_plain = fn -> load.(text, :snippet) end

    if typed? or type_arguments?(text) do
      first_that_parses(as_typed, as_plain)
    else
      first_that_parses(as_plain, as_typed)
    end
  end

  # `new Set<string>(list)` is valid JavaScript too, in which it is two comparisons.
  defp type_arguments?(text) do
    String.contains?(text, ">(") and
      (byte_size(text) > @max_searched or text =~ ~r/\w<[^()\n]{1,200}>\(/)
  end

  # The reading that got further is the one that the writer meant.
  defp first_that_parses(first, second) do
    with {:error, %CompileError{} = one} <- first.(),
         {:error, %CompileError{} = other} <- second.() do
      {:error, if(position(other) > position(one), do: other, else: one)}
    end
  end

  # An error with no position is about an import, so the whole text was parsed.
  defp position(%CompileError{line: nil}), do: {:end, :end}
  defp position(error), do: {error.line, error.column}

  defp typed(text, form, caps, load) do
    with {:ok, javascript} <- TypeScript.strip(text, caps), do: load.(javascript, form)
  end
end

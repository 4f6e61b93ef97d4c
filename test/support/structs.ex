defmodule Caxton.Test.Structs do
  @moduledoc false
  # Structs for the tests of `Caxton.Encoder`. They must be compiled before protocols are consolidated.

  defmodule User do
    @moduledoc false
    @derive {Caxton.Encoder, only: [:id, :tags]}
    defstruct [:id, :tags, :password]
  end

  defmodule Secretive do
    @moduledoc false
    defstruct [:key]
  end

  defmodule Endless do
    @moduledoc false
    defstruct []

    defimpl Caxton.Encoder do
      def encode(endless), do: endless
    end
  end

  defmodule Broken do
    @moduledoc false
    defstruct text: "private text"

    defimpl Caxton.Encoder do
      def encode(broken), do: Map.fetch!(broken, :missing)
    end
  end
end
